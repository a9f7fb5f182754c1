// What is always in view: the current, each system's state, the station and the warnings.

import { byId, differs, element, setText } from "./dom.js";
import { duration } from "./format.js";

const LITTLE_DISK_S = 3600;

function showCurrent({ states, status, problem }) {
  const live = Object.keys(states).filter((name) => states[name].energised);
  const unsure = problem || status.systems.some((name) => !(name in states));
  const flowing = live.some((name) => states[name].state === "running") ? "IS FLOWING" : "MAY BE FLOWING";
  // A run switches off between its steps, or waits out a fault, and neither is a time to touch a wire.
  const mayStart = (each) => each.state === "running" || (each.auto_restart && each.state !== "paused");
  const between = Object.values(states).some((each) => each.has_source && mayStart(each));
  const [level, text] =
    live.length && !problem ? ["on", `⚡ CURRENT ${flowing}`]
    : unsure ? ["unknown", "Current unknown: treat as live"]
    : between ? ["unknown", "Current may start at any moment"]
    : ["off", "Current is off"];
  byId("current").dataset.level = level;
  setText(byId("current"), text);
}

function showSystems({ states, problem }, chosen, choose) {
  const [bar, names] = [byId("systems"), Object.keys(states)];
  if (differs(bar, names)) {
    const button = (name) => element("button", { value: name, onclick: () => choose(name) }, element("b"), element("span"));
    bar.replaceChildren(...names.map(button));
  }
  for (const button of bar.children) {
    const { state, energised, prompt } = states[button.value];
    button.setAttribute("aria-pressed", button.value === chosen);
    button.dataset.state = problem ? "unknown" : prompt ? "prompt" : state;
    setText(button.firstChild, `${energised ? "⚡ " : ""}${button.value}`);
    setText(button.lastChild, problem ? `was ${state}` : prompt ? "waiting" : state);
  }
}

function stationItems({ station, status, problem, in_control: inControl }) {
  if (problem) return [[station ?? "emdaq"], ["Link lost", true], ["GNSS unknown"], ["Disk unknown"]];
  const { gnss, disk_time_left_s: left, disk_free_bytes: free } = status;
  return [
    [station],
    ["Link up"],
    gnss ? [gnss.fix ? "GNSS fix" : "No GNSS fix", !gnss.fix] : ["No GNSS"],
    left === null ? [`Disk ${(free / 1e9).toFixed(1)} GB free`] : [`Disk ${duration(left)} left`, left < LITTLE_DISK_S],
    ...(inControl ? [] : [["View only", true]]),
  ];
}

/** Faults first. What several systems say alike is said once. */
function warnings({ states, problem }) {
  if (problem) return [`Not live: ${problem}`];
  const entries = Object.entries(states);
  const said = new Map();
  const add = (name, text) => said.set(text, [...(said.get(text) ?? []), name]);
  for (const [name, { state, reason }] of entries) if (state === "fault") add(name, reason);
  for (const [name, state] of entries) for (const text of state.warnings) add(name, text);
  return [...said].map(([text, names]) => `${names.join(", ")}: ${text}`);
}

export function showHeader(news, chosen, choose) {
  document.body.classList.toggle("stale", Boolean(news.problem));
  document.title = news.station ? `${news.station} · emdaq` : "emdaq";
  byId("estop").disabled = !news.in_control;
  showCurrent(news);
  showSystems(news, chosen, choose);
  const [items, texts] = [stationItems(news), warnings(news)];
  if (differs(byId("station"), items)) {
    byId("station").replaceChildren(...items.map(([text, bad]) => element("span", { className: bad ? "bad" : "" }, text)));
  }
  if (differs(byId("warnings"), texts)) byId("warnings").replaceChildren(...texts.map((text) => element("li", {}, text)));
}
