// The report: each stored survey with its quality, plots, notes, gaps, devices and settings.

import { Board } from "./board.js";
import { byId, element, table } from "./dom.js";
import { clock, column, distinct, duration, words } from "./format.js";
import { Survey } from "./survey.js";
import { resultsView } from "./views.js";

const { version, surveys } = JSON.parse(byId("content").textContent);
const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);
const moment = (timeUtc) => `${timeUtc.slice(0, 10)} ${clock(timeUtc)}`;
const title = ({ runs: [first] }) => [first.system, first.name, moment(first.start_utc)].filter(Boolean).join(" · ");

function record(caption, heads, rows) {
  const body = rows.length ? element("div", { className: "rows" }, table(heads, rows)) : element("p", {}, "None");
  return element("figure", { className: "panel" }, element("figcaption", {}, caption), body);
}

/** Nested settings as rows of a dotted key and its value. */
function flattened(value, key = "") {
  if (value === null) return [];
  const nested = Array.isArray(value) ? value.some((item) => item?.constructor === Object) : typeof value === "object";
  if (!nested) return [[key, typeof value === "string" ? value : JSON.stringify(value)]];
  return Object.entries(value).flatMap(([name, inner]) => flattened(inner, key ? `${key}.${name}` : name));
}

function overview() {
  const rows = surveys.map((survey) => [
    title(survey),
    duration(total(column(survey.runs, "duration_s"))),
    ...["count", "flagged"].map((key) => total(column(survey.quality, key))),
    ...["gaps", "warnings"].map((key) => survey.runs.flatMap((run) => run[key]).length),
  ]);
  return record("Surveys", ["System, name and start (UTC)", "Recorded", "Results", "Flagged", "Gaps", "Warnings"], rows);
}

function records({ runs, quality }) {
  const counted = (flags) => words(Object.entries(flags).map(([flag, count]) => `${flag}: ${count}`));
  const timed = (key) => runs.flatMap((run) => run[key]).map((entry) => [moment(entry.time_utc), entry.text]);
  const devices = Object.entries(runs.at(-1).devices).map(([name, { driver, identity }]) => [
    name,
    driver,
    Object.values(identity ?? {}).filter(Boolean).join(", "),
  ]);
  const counts = quality.map((q) => [q.type, q.count, q.flagged, q.provisional, counted(q.flags)]);
  return [
    record("Quality", ["Result", "Count", "Flagged", "Provisional", "Flags"], counts),
    record("Gaps", ["UTC", "Gap"], timed("gaps")),
    record("Warnings and faults", ["UTC", "Warning"], timed("warnings")),
    record("Devices", ["Name", "Driver", "Identity"], devices),
  ];
}

function settingsOf({ run, settings, procedure, devices, clock_source, emdaq_version }) {
  const rows = flattened({ emdaq_version, clock_source, settings, procedure, devices });
  return element("details", {}, element("summary", {}, `Settings of ${run}`), table(["Key", "Value"], rows));
}

/** Returns what draws its plots. */
function addSection(summary) {
  const [survey, plots, { settings }] = [new Survey(), element("div"), summary.runs.at(-1)];
  survey.take(summary.caches);
  const show = async () => board.show(await resultsView(survey, { method: settings.method, choice: board.choice, settings }));
  const board = new Board(plots, show);
  const tables = element("div", { className: "records" }, ...records(summary));
  document.body.append(
    element("section", {}, element("h2", {}, title(summary)), plots, tables, ...summary.runs.map(settingsOf)),
  );
  return show;
}

const runs = surveys.flatMap((survey) => survey.runs);
const days = distinct(runs.map((run) => run.start_utc.slice(0, 10))).sort();
const period = distinct([days[0], days.at(-1)]).join(" to ");
document.title = `Survey report: ${distinct(column(runs, "station")).join(", ")}, ${period}`;
document.body.append(
  element("h1", {}, document.title),
  element("p", {}, `Written by emdaq ${version} from the stored results, with revisions applied.`),
  element("div", { className: "records" }, overview()),
);
const drawings = surveys.map(addSection);
async function drawAll() {
  for (const show of drawings) await show().catch(reportError);
}
addEventListener("resize", drawAll);
await drawAll();
