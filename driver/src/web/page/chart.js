// A line chart over a query's recent batches. It shows the newest batch's value, or the one under the pointer.

import { element, fill } from "./dom.js";

const SIZE = 100;

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

// `spec` has a `title`, the fields to draw as `lines`, and `value` and `note`, which put a point into words.
// With `floating`, the scale starts at the least value and not at zero.
export class Chart {
  #spec;
  #points = [];
  #pointer = null;
  #value = element("div", "value");
  #note;
  #plot = shape("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", role: "img" });
  #axis = element("div", "axis");

  constructor(spec) {
    this.#spec = spec;
    this.#note = element("div", spec.lines.length > 1 ? "note second" : "note");
    this.#plot.setAttribute("aria-label", spec.title);
    this.figure = element("figure", "", element("h3", "", spec.title), this.#value, this.#note, this.#plot, this.#axis);
    this.#plot.addEventListener("pointermove", (event) => {
      const box = this.#plot.getBoundingClientRect();
      this.#pointer = Math.min(1, Math.max(0, (event.clientX - box.left) / box.width));
      this.draw(this.#points);
    });
    this.#plot.addEventListener("pointerleave", () => {
      this.#pointer = null;
      this.draw(this.#points);
    });
  }

  draw(points) {
    this.#points = points;
    const { lines, value, note, floating } = this.#spec;
    const values = lines.flatMap((field) => points.map((point) => point[field])).filter((y) => y != null);
    const low = floating ? Math.min(...values) : 0;
    const span = Math.max(...values) - low || 1;
    const x = (index) => ((SIZE * index) / Math.max(1, points.length - 1)).toFixed(2);
    const y = (amount) => (SIZE - (SIZE * (amount - low)) / span).toFixed(2);

    const shapes = [shape("path", { class: "grid", d: `M0 0H${SIZE}M0 ${SIZE / 2}H${SIZE}M0 ${SIZE}H${SIZE}` })];
    lines.forEach((field, line) => {
      const corners = points.flatMap((point, index) => (point[field] == null ? [] : [[x(index), y(point[field])]]));
      if (!corners.length) return;
      // A line of no length still draws its round ends, so a single batch shows as a dot.
      const d = `M${corners.join("L")}h0`;
      if (!floating && !line) shapes.push(shape("path", { class: "area", d: `${d}V${SIZE}H${corners[0][0]}Z` }));
      shapes.push(shape("path", { class: line ? "second" : "first", d }));
    });

    const chosen = Math.round((this.#pointer ?? 1) * (points.length - 1));
    if (this.#pointer != null) shapes.push(shape("path", { class: "cursor", d: `M${x(chosen)} 0V${SIZE}` }));
    const point = points[chosen] ?? {};
    fill(this.#plot, ...shapes);
    fill(this.#value, value(point));
    fill(this.#note, note(point));
    const ends = points.length ? [`batch ${points[0].batchId}`, `batch ${point.batchId}`] : ["no batch yet"];
    fill(this.#axis, ...ends.map((text) => element("span", "", text)));
  }
}
