// The connection to the console's server. UpdateRequest for an update is also what renews a run's lease.

const RETRY_MS = 1000;
const SILENT_MS = 5000;
const LOST = "there is no link to the console; if current may be flowing, use the hardware stop";

const token = () => new URLSearchParams(location.hash.slice(1)).get("token") ?? "";

export class Link {
  #socket;
  #listener;
  #heardAt = 0;
  #orders = new Map();
  #count = 0;

  /** The listener has `wanted()`, `update(message)` and `lost()`. */
  constructor(listener) {
    this.#listener = listener;
    this.#connect();
    setInterval(() => this.#checkSilence(), 1000);
  }

  /** Resolves to a list of errors. An order is never kept for later. */
  order(command, system = "", fields = {}) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return Promise.resolve([`not sent, as ${LOST}`]);
    const id = ++this.#count;
    this.#send({ kind: "order", id, command, system, fields });
    return new Promise((resolve) => this.#orders.set(id, resolve));
  }

  #connect() {
    this.#heardAt = performance.now();
    this.#socket = Object.assign(new WebSocket(`ws://${location.host}/live`), {
      onopen: () => this.#ask(),
      onmessage: (event) => this.#take(JSON.parse(event.data)),
      onclose: () => this.#drop(),
    });
  }

  #send(message) {
    this.#socket.send(JSON.stringify({ ...message, token: token() }));
  }

  #ask() {
    this.#send({ kind: "ask", ...this.#listener.wanted() });
  }

  #take(message) {
    this.#heardAt = performance.now();
    if (message.kind === "reply") {
      this.#orders.get(message.id)?.(message.errors);
      this.#orders.delete(message.id);
    } else {
      this.#listener.update(message);
      this.#ask();
    }
  }

  /** Wi-Fi that is out of range closes nothing. A slow link is shown as lost well before it is given up. */
  #checkSilence() {
    const silentMs = performance.now() - this.#heardAt;
    if (this.#socket && silentMs > 4 * SILENT_MS) this.#drop();
    else if (silentMs > SILENT_MS) this.#listener.lost();
  }

  #drop() {
    Object.assign(this.#socket, { onopen: null, onmessage: null, onclose: null }).close();
    this.#socket = null;
    for (const resolve of this.#orders.values()) resolve([`no reply, as ${LOST}`]);
    this.#orders.clear();
    this.#listener.lost();
    setTimeout(() => this.#connect(), RETRY_MS);
  }
}
