"""Answers the outside drivers' calls, logs them, and makes them fail on request. It outlives any daemon."""

import contextlib
import json
import pickle
import select
import socketserver
import threading
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from emdaq_drivers.roles import Identity

ANY_CALL = "*"


class Entry(NamedTuple):
    time_s: float
    """By time.monotonic."""
    what: str
    """A call's name, or a change: "on", "off" or "relays"."""
    by: str
    """A driver instance as "<pid>/<number>", or "hand" or "timer"."""
    detail: Any = None


@dataclass(eq=False)
class Fault:
    call: str
    kind: str
    """Either "hang" or "answer"."""
    answer: Any = None
    after: bool = False
    once: bool = False
    hits: int = 0
    """How many calls it has met."""
    healed: threading.Event = field(default_factory=threading.Event)

    def heal(self):
        """Also releases the calls that hang."""
        self.healed.set()

    def covers(self, call):
        return self.call in (call, ANY_CALL) and not self.healed.is_set() and not (self.once and self.hits)


class Instrument:
    """A driver's call `x` is answered by the method `_x`.

    A fault strikes before the call has its effect, or with `after` once it has had it.
    It lasts until it is healed, or with `once` for one call.
    """

    driver = ""

    def __init__(self, name):
        self.name = name
        self.calls = []
        """As they arrive."""
        self.changes = []
        """Of the true state of the hardware."""
        self.config = {}
        self._faults = []
        self._lock = threading.RLock()

    def hang(self, call, *, after=False, once=False):
        return self._add(Fault(call, "hang", None, after, once))

    def raises(self, call, error, *, after=False, once=False):
        return self._add(Fault(call, "answer", error, after, once))

    def returns(self, call, value, *, after=False, once=False):
        return self._add(Fault(call, "answer", value, after, once))

    def heal(self):
        with self._lock:
            for fault in self._faults:
                fault.heal()
            self._faults.clear()

    def count(self, call):
        return sum(entry.what == call for entry in self.calls[:])

    def answer(self, by, call, arguments, has_left):
        with self._lock:
            self.calls.append(Entry(time.monotonic(), call, by, arguments))
            fault = next((fault for fault in self._faults if fault.covers(call)), None)
            if fault:
                fault.hits += 1
        act = getattr(self, f"_{call}")
        if not fault:
            return act(by, *arguments)
        answer = act(by, *arguments) if fault.after else None
        if fault.kind == "answer":
            return fault.answer
        fault.healed.wait()
        # A call that hung in a killed daemon never reaches the hardware.
        return answer if fault.after or has_left() else act(by, *arguments)

    def _add(self, fault):
        with self._lock:
            self._faults.append(fault)
        return fault

    def _open(self, by):
        return Identity("Outside", self.driver)

    def _close(self, by):
        pass


class _Call(socketserver.StreamRequestHandler):
    def handle(self):
        with contextlib.suppress(ConnectionError):
            if (request := self.rfile.readline()).endswith(b"\n"):
                name, by, call, arguments = json.loads(request)
                answer = self.server.instruments[name].answer(by, call, arguments, self._has_left)
                self.wfile.write(pickle.dumps(answer))

    def _has_left(self):
        poll = select.poll()
        poll.register(self.connection, select.POLLIN)
        return bool(poll.poll(0))


class InstrumentServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Call)
        self.instruments = {}
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def add(self, instrument):
        """Returns its table for a station file."""
        self.instruments[instrument.name] = instrument
        address = {"port": self.server_address[1], "name": instrument.name}
        return {"driver": instrument.driver, **address, **instrument.config}

    def heal(self):
        for instrument in self.instruments.values():
            instrument.heal()

    def close(self):
        self.heal()
        self.shutdown()
        self.server_close()
