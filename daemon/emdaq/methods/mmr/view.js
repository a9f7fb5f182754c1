// MMR: the field against depth, the grid of readings, and time-lapse differences.

import { clock, column, distinct, fact, figure, known, verdict, words } from "./format.js";
import { axis, errorBars, points } from "./plot.js";

const DEPTH = axis("Sensor depth (m)", { autorange: "reversed" });

function pole(reading, name) {
  const [x, y, depth] = ["x", "y", "depth"].map((key) => reading[`${name}_${key}_m`]);
  return `${name.toUpperCase()} ${figure(depth, 4)} m${x || y ? ` at (${figure(x)}, ${figure(y)})` : ""}`;
}

const dipole = (reading) => `${pole(reading, "a")}, ${pole(reading, "b")}`;

function depthPanel(id, title, readings, field, depth = "sensor_depth_m", y = DEPTH) {
  const rows = [...readings].sort((a, b) => a[depth] - b[depth]);
  const traces = ["x", "y", "z"].map((name, n) => {
    const more = { mode: "lines+markers", error_x: errorBars(rows.map((row) => row.error_nt_per_a[n]), n) };
    return points(name, rows.map((row) => row[field][n]), column(rows, depth), n, more);
  });
  return rows.length && { id, title, traces, x: axis("nT/A"), y };
}

/** The sensor stays put while the dipoles change, so this is the curve that grows as the crew watches. */
function sensorPanel(readings, last) {
  const same = ["sensor_depth_m", "a_x_m", "a_y_m", "b_x_m", "b_y_m"];
  const rows = readings.filter((reading) => same.every((key) => reading[key] === last[key]));
  const title = `Ground field: sensor at ${figure(last.sensor_depth_m, 4)} m`;
  const y = axis("Depth of electrode A (m)", { autorange: "reversed" });
  return depthPanel("sensor", title, rows, "ground_nt_per_a", "a_depth_m", y);
}

function gridPanel(readings, measuring) {
  const marks = (name, rows, number, marker) => {
    const text = rows.map((row) => `${dipole(row)} ${words(row.flags)}`);
    const trace = points(name, column(rows, "a_depth_m"), column(rows, "sensor_depth_m"), number, { text });
    return { ...trace, marker: { ...trace.marker, ...marker } };
  };
  const traces = [
    marks("done", readings.filter((reading) => !reading.flags.length), 0, { symbol: "square" }),
    marks("flagged", readings.filter((reading) => reading.flags.length), 1, { symbol: "x", size: 11 }),
    marks("latest step", measuring ? [measuring] : [], 5, { symbol: "circle-open", size: 14, line: { width: 2 } }),
  ];
  const layout = { showlegend: true };
  return { id: "grid", title: "Readings", traces, x: axis("Depth of electrode A (m)"), y: DEPTH, layout };
}

export default function view(survey, { choice, running }) {
  const readings = survey.all("mmr.reading");
  const stack = running && survey.isFresh("stack", 30) && survey.previews.stack;
  const progress = stack && known(stack.worst_error_nt_per_a) && fact(`Error ${figure(stack.worst_error_nt_per_a, 2)} nT/A`);
  if (!readings.length) return { facts: [progress] };
  const dipoles = distinct(readings.map(dipole));
  const chosen = dipoles.includes(choice) ? choice : dipole(readings.at(-1));
  const own = (rows) => rows.filter((row) => dipole(row) === chosen);
  const flagged = readings.filter((reading) => reading.flags.length);
  const rows = flagged.slice(-500).map((r) => [clock(r.time_utc), dipole(r), figure(r.sensor_depth_m, 4), words(r.flags)]);
  return {
    choices: [["", "Newest dipole"], ...dipoles.map((name) => [name, name])],
    facts: [
      verdict("Last reading", distinct(readings.filter((r) => r.time_utc === readings.at(-1).time_utc).flatMap((r) => r.flags))),
      fact(`${flagged.length} of ${readings.length} flagged`, flagged.length ? "bad" : ""),
      progress,
    ],
    panels: [
      depthPanel("field", `Ground field: ${chosen}`, own(readings), "ground_nt_per_a"),
      sensorPanel(readings, own(readings).at(-1)),
      gridPanel(readings, stack),
      depthPanel("anomaly", "This dipole's anomaly", own(readings), "anomaly_nt_per_a"),
      depthPanel("difference", "Change since the baseline", own(survey.all("mmr.difference")), "difference_nt_per_a"),
      rows.length && { id: "flagged", title: "Flagged", heads: ["UTC", "Dipole", "Sensor (m)", "Flags"], rows, wide: true },
    ],
  };
}
