import { axis, fact, points } from "./view-kit.js";

export default function view(survey) {
  const readings = survey.all("earthing.reading");
  if (!readings.length) return {};
  const good = readings.filter((r) => r.resistance_ohm != null);
  const trace = points("Resistance", good.map((r) => r.distance_m), good.map((r) => r.resistance_ohm), 0);
  const rows = readings.map((r) => [r.distance_m, r.resistance_ohm?.toFixed(2) ?? "", r.flags.join(" ")]);
  return {
    facts: [fact(`${good.length} of ${readings.length} readings are good`, good.length < readings.length ? "bad" : "good")],
    panels: [
      { id: "fall", title: "Fall of potential", traces: [trace], x: axis("Distance (m)"), y: axis("Resistance (Ω)") },
      { id: "readings", title: "Readings", heads: ["Distance (m)", "Resistance (Ω)", "Flags"], rows },
    ],
  };
}
