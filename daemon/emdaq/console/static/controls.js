// The chosen system's buttons, names, prompt and progress.

import { byId, setOptions, setText } from "./dom.js";
import { duration } from "./format.js";
import { METHODS } from "./methods.js";

const buttons = [...document.querySelectorAll("[data-verb]")];
const pending = new Set();

/** By command: the input that gives each of its fields. */
const INPUTS = {
  start: { name: "name", site: "site", preset: "preset" },
  continue: { site: "site" },
  flight: { name: "mark" },
  line: { name: "mark" },
  fiducial: { name: "mark" },
  note: { text: "note" },
};
const NEXT_STEP = { idle: "Arm, then start", armed: "Start when everyone is clear of the wires" };

function filledInputs(button) {
  const inputs = Object.entries(button.id === "end-line" ? {} : (INPUTS[button.dataset.verb] ?? {}));
  return inputs.map(([field, id]) => [field, byId(id)]).filter(([, input]) => input.offsetParent && input.value.trim());
}

function showRefusal(command, errors) {
  byId("refusal").hidden = !errors.length;
  setText(byId("refusal").firstChild, `${command} failed. ${errors.join("\n")}`);
}

export function connectControls(link, chosenSystem) {
  byId("estop").onclick = async () => showRefusal("Emergency stop", await link.order("estop"));
  byId("refusal").lastChild.onclick = () => (byId("refusal").hidden = true);
  byId("note").onkeydown = (event) => event.key === "Enter" && document.querySelector("[data-verb=note]").click();
  for (const button of buttons) {
    button.onclick = async () => {
      const inputs = filledInputs(button);
      const fields = Object.fromEntries(inputs.map(([field, input]) => [field, input.value.trim()]));
      pending.add(button); // a double tap must not answer the next prompt too
      button.disabled = true;
      const errors = await link.order(button.dataset.verb, chosenSystem(), fields);
      pending.delete(button);
      if (errors.length) return showRefusal(button.textContent, errors);
      if (!byId("refusal").textContent.startsWith("Emergency stop")) byId("refusal").hidden = true;
      for (const [field, input] of inputs) if (field !== "preset" && input.value.trim() === fields[field]) input.value = "";
    };
  }
}

export function clearInputs() {
  for (const input of byId("controls").querySelectorAll("input, select")) input.value = "";
}

function headline({ state, reason, prompt, flight, line, run }) {
  if (prompt) return prompt.text;
  const name = state[0].toUpperCase() + state.slice(1);
  if (state === "running") {
    const where = [flight && `flight ${flight}`, line && `line ${line}`].filter(Boolean).join(", ");
    return `${name}: ${where || run}`;
  }
  return [reason ? `${name}: ${reason}` : name, NEXT_STEP[state]].filter(Boolean).join(". ");
}

function showProgress(progress) {
  byId("progress").hidden = !progress;
  if (!progress) return;
  const [bar, text] = byId("progress").children;
  const { done, total, time_left_s: left } = progress;
  Object.assign(bar, { hidden: !total, max: total || 1, value: done });
  setText(text, `${done}${total ? ` of ${total}` : ""} done${left ? `, ${duration(left)} left` : ""}`);
}

export function showControls(state, usable) {
  byId("controls").disabled = !(state && usable);
  const { method, allowed = [], presets = [] } = state ?? {};
  const [beforeRun, inRun] = [["idle", "armed"], ["running", "paused"]].map((names) => names.includes(state?.state));
  for (const button of buttons) {
    const { verb } = button.dataset;
    const lacksText = !filledInputs(button).length && ["note", "flight", "line", "fiducial"].includes(verb);
    const ready = button.id === "end-line" ? state?.line : !lacksText;
    button.disabled = pending.has(button) || !ready || !allowed.includes(verb);
    if (verb === "reset") button.hidden = state?.state !== "fault";
  }
  byId("name-field").hidden = !beforeRun;
  byId("site-field").hidden = !(METHODS[method]?.sites && (beforeRun || inRun));
  byId("preset-field").hidden = !(beforeRun && presets.length);
  byId("marks").hidden = !(inRun && METHODS[method]?.marks);
  byId("note-field").hidden = !inRun;
  setOptions(byId("preset"), [["", "As in the station file"], ...presets.map((name) => [name, name])]);
  byId("prompt").classList.toggle("asking", state?.state === "paused");
  setText(byId("prompt-text"), state ? headline(state) : "");
  showProgress(state?.progress);
}
