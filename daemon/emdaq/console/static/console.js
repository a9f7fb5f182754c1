// The live page: ties the link to the header, the controls and the plots.

import { Board } from "./board.js";
import { clearInputs, connectControls, showControls } from "./controls.js";
import { byId } from "./dom.js";
import { showHeader } from "./header.js";
import { Link } from "./link.js";
import { Survey } from "./survey.js";
import { swapTheme } from "./theme.js";
import { signalView } from "./view-signal.js";
import { resultsView } from "./views.js";

const REDRAW_MS = 500;
const NO_LINK = "this page has lost the console; check that emdaq is running, and the network";

let news = { states: {}, problem: "connecting" };
let system = sessionStorage.getItem("system");
let showsSignal = false;
const surveys = new Map();
let turn = 0; // counts the user's changes of view, which cut a drawing short
let wake = () => {};

function redraw() {
  turn++;
  wake();
}

const board = new Board(byId("board"), redraw);

function showStates() {
  showHeader(news, system, choose);
  showControls(news.states[system], news.in_control && !news.problem);
}

function choose(name) {
  sessionStorage.setItem("system", (system = name));
  clearInputs();
  showStates();
  changeView(showsSignal);
}

function changeView(toSignal) {
  showsSignal = toSignal;
  byId("show-results").setAttribute("aria-pressed", !toSignal);
  byId("show-signal").setAttribute("aria-pressed", toSignal);
  board.clear();
  redraw();
}

const link = new Link({
  wanted: () => ({ system, monitor: showsSignal && !document.hidden }),
  update(message) {
    news = message;
    const [{ measured }, names] = [message, Object.keys(message.states)];
    if (measured?.afresh) surveys.set(measured.system, new Survey());
    if (measured) surveys.get(measured.system).take(measured.caches, measured.previews);
    if (names.length && !names.includes(system) && !message.status?.systems.includes(system)) choose(names[0]);
    showStates();
  },
  lost() {
    news = { ...news, problem: NO_LINK };
    showStates();
  },
});

async function drawOnce() {
  const [state, begun] = [news.states[system], turn];
  if (!state || document.hidden) return;
  const running = state.state === "running";
  const context = { method: state.method, choice: board.choice, running, inControl: news.in_control };
  const view = await (showsSignal ? signalView : resultsView)(surveys.get(system) ?? new Survey(), context);
  if (turn === begun) await board.show(view, () => turn === begun);
}

/** Rests twice as long as it drew, so that a slow tablet stays quick to the touch. */
async function keepDrawing() {
  for (;;) {
    const [startedAt, begun] = [performance.now(), turn];
    await drawOnce().catch(reportError);
    const restMs = turn === begun ? Math.max(REDRAW_MS, 2 * (performance.now() - startedAt)) : 0;
    await new Promise((resume) => setTimeout((wake = resume), Math.min(restMs, 5000)));
  }
}

connectControls(link, () => system);
byId("controls").oninput = showStates;
byId("show-results").onclick = () => changeView(false);
byId("show-signal").onclick = () => changeView(true);
byId("theme").onclick = () => {
  swapTheme();
  redraw();
};
addEventListener("resize", redraw);
addEventListener("load", keepDrawing);
showStates();
