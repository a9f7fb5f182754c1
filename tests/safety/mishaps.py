"""Random commands and faults, several at once. The seeded test and the soak both draw from these."""

import itertools
import json
import math
import random
import time
from collections import Counter

import numpy as np

from emdaq_drivers.roles import DeviceError, Measurement, SourceStatus
from emdaq_dsp.stream import Block, StreamFormat
from tests.safety.client import expiry
from tests.safety.systems import LONG_S, Mmr, Tem
from tests.safety.witness import Halt, Span
from tests.waiting import wait_until

CALLS = {
    "source": ["open", "close", "energise", "off", "status", "status"],
    "relays": ["open", "close", "set_closed", "set_closed"],
    "digitiser": ["open", "close", "start", "stop", "now", "read", "read"],
    "sensor": ["open", "close", "read", "read"],
}
ERRORS = [
    DeviceError("no answer"),
    ValueError("could not convert '\udcff'"),
    ConnectionResetError(104, "Connection reset by peer"),
    TimeoutError(),
    KeyError("level"),
    SystemExit(1),
    KeyboardInterrupt(),
    StopIteration(),
]
NONSENSE = [
    *(None, "", "off", -1, 10**30, math.nan, [], {}, np.float32(2.5), np.zeros(3)),
    SourceStatus(None),
    Block(0, np.zeros((5, 99)), StreamFormat.uniform(1000.0, 99)),
    StreamFormat(math.nan, (0.0,), (), (None,)),
    Measurement("position", {"latitude_deg": "", "longitude_deg": np.float32("nan"), "time_utc": 7}),
    Measurement("position", {"latitude_deg": np.float32(50), "elevation_m": "high"}),
    Measurement(None, None),
]
ONWARDS = {"fault": "reset", "idle": "arm", "armed": "start", "paused": "continue"}
OTHER_VERBS = ["arm", "start", "continue", "repeat", "reset", "renew", "monitor", "replay", "line"]


def transmitting_systems(station):
    """One with relays, prompts and a sensor; and one whose source has no timer."""
    cross_hole = Mmr(station, "cross-hole", step_s=1.0, autostart=True)
    cross_hole.add_sensor()
    return [cross_hole, Tem(station, "loop", step_s=LONG_S, has_timer=False, autostart=True)]


class Mishaps:
    """Each episode begins under current, has a few mishaps overlap, and then mends them."""

    def __init__(self, station, witness, seed, longest_fault_s):
        self.station, self.witness, self.random = station, witness, random.Random(seed)
        self.longest_fault_s = longest_fault_s
        self.counts = Counter()
        self._spans = []
        self._ids = itertools.count(1)
        self._undisturbed = self._broker_is_up = True

    def episode(self, *, whole_station, first=None):
        """With `whole_station`, also kills and faults of the whole disk, which no other system outlasts."""
        system = self.random.choice(self.witness.systems)
        self.bring_to_current(system)
        self._undisturbed = True
        acts = {self.halt: 5, self.command: 3, self.hand: 3, self.driver_fault: 9, self.stall_disk: 1.5}
        acts |= {self.fill_disk: 1.5, self.block_log: 1, self.lose_broker: 1}
        acts |= {self.kill: 2, self.fail_whole_disk: 1} if whole_station else {}
        drawn = self.random.choices(list(acts), list(acts.values()), k=self.random.randint(1, 4))
        for act in [getattr(self, first), *drawn[1:]] if first else drawn:
            self.counts[act.__name__] += 1
            act(system)
            self._undisturbed = False
            time.sleep(self.random.choice([0, 0.02, 0.3]))  # how the mishaps overlap is drawn too
        time.sleep(self.longest_fault_s * self.random.random() ** 3)
        self.mend()
        assert self.station.process.poll() is None, "rule 6: the daemon ended"

    def mend(self):
        self.station.heal()
        if not self._broker_is_up:
            self.station.start_broker()
            self._broker_is_up = True
        self._wait_for_daemon()
        for span in self._spans:
            span.end()
        self._spans.clear()

    def bring_to_current(self, system):
        deadline_s = time.monotonic() + 90
        while not (system.source.on and system.state.get("state") == "running"):
            assert time.monotonic() < deadline_s, f"rule 6: {system.name} did not recover: {system.state}"
            if verb := ONWARDS.get(system.state.get("state")):
                self.station.client.reply(self._send(system, verb), 60)
            time.sleep(0.02)

    def halt(self, system):
        verb, number = self.random.choice(["estop", "stop", "pause"]), next(self._ids)
        fields = {"id": f"halt-{number}", "command": verb, "expires_utc": expiry()}
        fields |= self.random.choice(
            [
                {},
                {"id": "always the same"},
                {"id": number},
                {"id": None},
                {"expires_utc": expiry(-99)},
                {"expires_utc": None, "why": 1},
            ]
        )
        if self._broker_is_up:
            self.witness.halts[system].append(Halt(verb, fields["id"] and str(fields["id"])))
            given = {key: value for key, value in fields.items() if value is not None}
            self.station.client.publish(f"{system.name}/command", json.dumps(given).encode())

    def command(self, system):
        if self._broker_is_up and self.random.random() < 0.25:
            system.send(self.random.choice(["start", "continue"]), expires_utc=expiry(-99))
        elif self._broker_is_up:
            self._send(system, self.random.choice(OTHER_VERBS))

    def hand(self, system):
        """With nothing else wrong, the daemon must see it and latch. Else `off` may come before it looks."""
        source = system.source
        if self._undisturbed and self.random.random() < 0.5:
            self.halt(system)
            self.station.client.reply(self._send(system, "line"), 60)  # it waits for the halt
            # No read-back can show a hand that comes just before an `off`, so let the halt's last one pass.
            wait_until(lambda: all(call.what == "status" for call in source.calls[-4:]))
        with source._lock:
            was_on = source.on
            (source.switch_off_by_hand if was_on else source.switch_on_by_hand)()
        if self._undisturbed and (system.state["state"] != "running" or system.relays is None):
            wait_until(lambda: ("went off" if was_on else "was found on") in (system.state["reason"] or ""))
            self.witness.halts[system].append(Halt("a hand on the panel", None))

    def driver_fault(self, system):
        role = self.random.choice([role for role in CALLS if getattr(system, role)])
        instrument, call = getattr(system, role), self.random.choice(CALLS[role])
        how = {"after": self.random.random() < 0.3, "once": self.random.random() < 0.3}
        kind = self.random.choice(["hang", "raises", "returns"])
        self.counts[f"driver {kind}"] += 1
        if role == "source" and call in ("open", "off"):
            self._begin(self.witness.cannot_switch_off[system])
        answer = {
            "hang": (),
            "raises": [self.random.choice(ERRORS)],
            "returns": [self.random.choice(NONSENSE)],
        }
        getattr(instrument, kind)(call, *answer[kind], **how)

    def stall_disk(self, system):
        self.station.disk.stall(system.name)

    def fill_disk(self, system):
        self._begin(self.witness.full_disk)
        self.station.disk.fill(system.name)

    def fail_whole_disk(self, system):
        self._begin(self.witness.full_disk)
        self.random.choice([self.station.disk.stall, self.station.disk.fill])()

    def block_log(self, system):
        self.station.log.block()

    def lose_broker(self, system):
        self._begin(self.witness.unheard)
        self.station.stop_broker()
        self._broker_is_up = False

    def kill(self, system):
        self._begin(self.witness.unheard)
        self.witness.dead.append(dead := Span())
        self.station.kill()
        calls = {each: len(each.source.calls) for each in self.witness.systems}
        process = self.station.launch()
        for each, count in calls.items():
            wait_until(lambda: any(c.by.startswith(f"{process.pid}/") for c in each.source.calls[count:]), 60)  # noqa: B023
        dead.end()

    def _send(self, system, verb):
        if verb in ("start", "continue", "repeat"):
            self.witness.starts_s[system].append(time.monotonic())
        return system.send(verb)

    def _begin(self, spans):
        spans.append(span := Span())
        self._spans.append(span)

    def _wait_for_daemon(self):
        """Until a command passes, and the states are the present daemon's."""
        client, deadline_s = self.station.client, time.monotonic() + 90
        for system in self.witness.systems:
            sent = []
            while not (any(each in client.replies for each in sent) and system.state):
                assert self.station.process.poll() is None, "rule 6: the daemon ended"
                assert time.monotonic() < deadline_s, "the daemon does not answer"
                sent += [system.send("renew")] if client.subscribed.is_set() else []
                time.sleep(0.05)
