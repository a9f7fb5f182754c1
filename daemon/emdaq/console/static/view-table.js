// The newest results as tables, for a method that has no view.

import { figure, words } from "./format.js";

const ROWS = 100;
const LEFT_OUT = ["type", "id", "run"];

function cell(value) {
  if (Array.isArray(value)) return words(value.map(cell));
  return typeof value === "number" ? figure(value, 7) : typeof value === "object" ? "" : String(value ?? "");
}

export function tableView(survey) {
  const types = Object.keys(survey.caches).filter((type) => type !== "note");
  const panels = types.map((type) => {
    const results = survey.all(type).slice(-ROWS);
    const heads = [...new Set(results.flatMap(Object.keys))].filter((key) => !LEFT_OUT.includes(key));
    const rows = results.map((result) => heads.map((key) => cell(result[key])));
    return { id: type, title: `Newest: ${type}`, heads, rows, wide: true };
  });
  return { panels };
}
