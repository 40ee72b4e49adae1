// Builds elements. Text only ever enters the page as text nodes, so no name or message can become markup.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export const badge = (word) => element("span", `badge ${word}`, word);

export function table(headings, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return element("table", "", row("th", headings), ...rows.map((cells) => row("td", cells)));
}

// Leaves unchanged content alone, so that a refresh does not undo what the reader has selected.
export function fill(parent, ...children) {
  const fresh = element("div", "", ...children).childNodes;
  const same = fresh.length === parent.childNodes.length && [...fresh].every((node, i) => node.isEqualNode(parent.childNodes[i]));
  if (!same) parent.replaceChildren(...fresh);
}
