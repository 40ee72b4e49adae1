// Polls the status route and shows what it says.

import { Chart } from "./chart.js";
import { badge, element, fill, table } from "./dom.js";
import { bytes, clock, count, duration, instant, whole } from "./format.js";

const POLL_MS = 1000;
const REPLY_TIMEOUT_MS = 10000;

const CHARTS = [
  { title: "Input rate", lines: ["inputRate"], value: (p) => `${count(p.inputRate)} rows/s`, note: (p) => `${whole(p.inputRows)} rows in the batch` },
  { title: "Batch time", lines: ["durationMs"], value: (p) => duration(p.durationMs), note: (p) => `${whole(p.outputRows)} rows out` },
  { title: "Backlog", lines: ["backlog"], value: (p) => count(p.backlog), note: () => "waiting in the sources" },
  { title: "State size", lines: ["stateRows"], value: (p) => `${count(p.stateRows)} rows`, note: (p) => `${bytes(p.stateBytes)} in memory` },
  {
    title: "Watermark against event time",
    lines: ["watermarkMs", "maxEventTimeMs"],
    floating: true,
    value: (p) => clock(p.watermarkMs),
    note: (p) => (p.maxEventTimeMs == null ? "no event in the batch" : `latest event ${instant(p.maxEventTimeMs)}`),
  },
];

const byId = (id) => document.getElementById(id);
const quiet = (text) => element("span", "quiet", text);
const notice = (tone, text) => element("p", `notice ${tone}`, text);
const tableIfAny = (headings, rows) => (rows.length ? [table(headings, rows)] : []);

// A card lives as long as its query, so that an opened plan stays open.
const cards = new Map();

function showMembers({ drivers, executors }) {
  const driverRows = drivers.map((each) => [each.id, each.address, badge(each.role), whole(each.lag)]);
  fill(byId("drivers"), table(["Id", "Address", "Role", "Entries behind"], driverRows));

  const held = ({ partitions }) => {
    const counts = new Map();
    for (const { job, query } of partitions) counts.set(`${job} / ${query}`, (counts.get(`${job} / ${query}`) ?? 0) + 1);
    return [...counts].map(([name, amount]) => `${amount} of ${name}`).join(", ") || quiet("none");
  };
  const executorRows = executors.map((each) => [
    each.address, badge(each.state), each.cores, bytes(each.memoryLimitBytes), each.problem ? quiet(each.problem) : held(each),
  ]);
  const headings = ["Address", "State", "Cores", "Memory", "Partitions"];
  fill(byId("executors"), executors.length ? table(headings, executorRows) : quiet("None has joined."));
}

function newCard() {
  const root = byId("query").content.firstElementChild.cloneNode(true);
  const charts = CHARTS.map((spec) => new Chart(spec));
  root.querySelector(".charts").append(...charts.map((chart) => chart.figure));
  return { root, charts };
}

function showQuery({ root, charts }, job, query) {
  const part = (name) => root.querySelector(`.${name}`);
  const { numInputRows, numOutputRows } = query.totals;
  fill(
    part("title"),
    element("h2", "", job.name, quiet(" / "), query.name),
    badge(query.state),
    quiet(query.message),
    quiet(`${query.outputMode} mode · ${whole(query.batches)} batches · ${whole(numInputRows)} rows in · ${whole(numOutputRows)} out`),
  );
  fill(
    part("notices"),
    ...(query.error ? [notice("error", `Last error (${clock(query.errorTimestamp)}): ${query.error}`)] : []),
    ...query.diagnosis.map((text) => notice("diagnosis", text)),
    ...query.warnings.map((text) => notice("warning", text)),
  );
  for (const chart of charts) chart.draw(query.history);

  const sources = query.sources.map((each) => [each.name, each.format, `${whole(each.backlog)} ${each.backlogUnit}`, instant(each.lastData)]);
  const watermarks = query.watermarks.map((each) => [
    `${each.name}.${each.column}`, duration(each.delayMs), each.maxEventTime || each.idle ? instant(each.watermark) : "–", instant(each.maxEventTime),
  ]);
  const operators = (query.lastProgress?.stateOperators ?? []).map((each) => [
    each.name, whole(each.numRowsTotal), whole(each.numRowsUpdated), whole(each.numRowsRemoved), whole(each.numRowsDroppedByWatermark), bytes(each.memoryUsedBytes),
  ]);
  fill(
    part("tables"),
    ...tableIfAny(["Source", "Format", "Backlog", "Last read (UTC)"], sources),
    ...tableIfAny(["Watermark", "Delay", "At (UTC)", "Latest event"], watermarks),
    ...tableIfAny(["Operator", "State rows", "Updated", "Evicted", "Late", "Memory"], operators),
  );
  fill(part("plan"), query.plan);
}

function show(status) {
  showMembers(status);
  const gone = new Set(cards.keys());
  for (const job of status.jobs) {
    for (const query of job.queries) {
      const key = JSON.stringify([job.name, query.name]);
      if (!gone.delete(key)) byId("queries").append(cards.set(key, newCard()).get(key).root);
      showQuery(cards.get(key), job, query);
    }
  }
  for (const key of gone) {
    cards.get(key).root.remove();
    cards.delete(key);
  }
  byId("no-jobs").hidden = cards.size > 0;
}

function showConnection(word, problem) {
  byId("connection").className = `badge ${word}`;
  fill(byId("connection"), word);
  byId("problem").hidden = !problem;
  fill(byId("problem"), problem);
}

async function poll() {
  try {
    // A relative address would inherit any password in the page's own, and fetch refuses those.
    const address = new URL("api/status", location.origin + location.pathname);
    const reply = await fetch(address, { signal: AbortSignal.timeout(REPLY_TIMEOUT_MS) });
    if (!reply.ok) throw new Error(`status ${reply.status}`);
    const status = await reply.json();
    show(status);
    showConnection("live", status.leader == null ? "The drivers have no leader. Jobs carry on once most of them can reach each other." : "");
  } catch (error) {
    showConnection("unreachable", `The driver does not answer (${error.message}). This is what it last said.`);
  }
  setTimeout(poll, POLL_MS);
}

poll();
