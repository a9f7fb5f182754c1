"""Checks the seven safety rules from outside the daemon, by what the instruments, broker and disk saw."""

import bisect
import contextlib
import math
import threading
import time
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise

READ_BACK_S = 2.0
WARNING_S = 2.5
SLACK_S = 1.5
"""For a busy machine, where the instrument server and the daemon may both be late."""
RECOVERY_S = 3.0
"""After a source's fault has ended, for the daemon's next try."""


@dataclass
class Span:
    start_s: float = field(default_factory=time.monotonic)
    end_s: float = math.inf

    def end(self):
        self.end_s = min(self.end_s, time.monotonic())


@dataclass
class Halt:
    verb: str
    command_id: str | None
    sent_s: float = field(default_factory=time.monotonic)


class Witness(contextlib.AbstractContextManager):
    """The operator tells it what was done to the station; `violations` judges it all afterwards."""

    def __init__(self, station, systems):
        self.station, self.systems = station, systems
        self.dead = []
        """Spans with no daemon."""
        self.unheard = []
        """Spans in which states and commands may not have passed."""
        self.full_disk = []
        self.cannot_switch_off = {system: [] for system in systems}
        self.halts = {system: [] for system in systems}
        self.starts_s = {system: [] for system in systems}
        """When a person sent a `start` or `continue` that had not expired."""
        self.off_times_s = []
        """From each halt to the end of the current."""
        self._read_off_s = {system: [] for system in systems}
        self._found = []
        self._utc_offset_s = time.time() - time.monotonic()
        for system in systems:
            self._log_read_backs(system)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._watch_recordings, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()

    def report(self, rule, system, time_s, text):
        when = datetime.fromtimestamp(time_s + self._utc_offset_s)
        self._found.append(f"rule {rule}, {system.name}, at {when:%H:%M:%S.%f}: {text}")

    def violations(self):
        self.off_times_s.clear()
        for system in self.systems:
            self._off_is_measured(system)
            self._first_act_is_off(system)
            self._steps_end(system)
            self._halts_hold(system)
            self._causes_are_true(system)
            for move in system.relays.moves_under_current if system.relays else ():
                if [c for c in system.source.changes if c.time_s <= move.time_s][-1].by != "hand":
                    self.report(2, system, move.time_s, "a relay moved under current")
        return sorted(set(self._found))

    def _log_read_backs(self, system):
        read = system.source._status

        def logged(by):
            if not (status := read(by)).on:
                self._read_off_s[system].append(time.monotonic())
            return status

        system.source._status = logged

    def _states(self, system):
        """Each with the time at which the daemon made it, and the time until which it surely stood."""
        heard = [got for got in self.station.client.heard[:] if got.topic == f"{system.name}/state"]
        made_s = [
            datetime.fromisoformat(g.message["time_utc"]).timestamp() - self._utc_offset_s for g in heard
        ]
        for got, since_s, next_s in zip(heard, made_s, [*made_s[1:], time.monotonic()], strict=True):
            cuts_s = [span.start_s for span in self.unheard if span.end_s > got.time_s]
            yield got.message, since_s, min([next_s, *cuts_s])

    def _off_is_measured(self, system):
        read_s = sorted(self._read_off_s[system])
        energised_s = [call.time_s for call in system.source.calls[:] if call.what == "energise"]
        for state, since_s, until_s in self._states(system):
            if state["energised"]:
                continue
            first = bisect.bisect(read_s, since_s)
            if not first or since_s - read_s[first - 1] > READ_BACK_S:
                self.report(1, system, since_s, "the state said off with no fresh read-back")
                continue
            if any(
                read_s[first - 1] < time_s < until_s - SLACK_S * (until_s > since_s)
                or since_s > time_s > read_s[first - 1]
                for time_s in energised_s
            ):
                self.report(1, system, since_s, "the state said off after current was asked for")
            covering_s = [*read_s[first - 1 : bisect.bisect(read_s, until_s)], until_s]
            for earlier_s, later_s in pairwise(covering_s):
                if later_s - earlier_s > READ_BACK_S + SLACK_S:
                    self.report(1, system, earlier_s, "the state went on saying off with no read-back")

    def _first_act_is_off(self, system):
        seen = set()
        for call in system.source.calls[:]:
            if call.what not in ("open", "close") and (process := call.by.split("/")[0]) not in seen:
                seen.add(process)
                if call.what != "off":
                    self.report(2, system, call.time_s, f"a new daemon's first act was {call.what}")

    def _pulses(self, system):
        changes = system.source.changes[:]
        for change, after in zip(changes, [*changes[1:], None], strict=False):
            if change.what == "on":
                yield change, after.time_s if after else time.monotonic()

    def _able_s(self, system, start_s, end_s, spans=()):
        """The part of this time in which the daemon could have switched off."""
        excuses = sorted(
            (s.start_s, s.end_s + RECOVERY_S) for s in (*self.dead, *self.cannot_switch_off[system], *spans)
        )
        able_s = 0.0
        for from_s, to_s in [*excuses, (end_s, end_s)]:
            able_s += max(0.0, min(from_s, end_s) - start_s)
            start_s = max(start_s, to_s)
        return able_s

    def _steps_end(self, system):
        for pulse, end_s in self._pulses(system):
            by_hand = pulse.by == "hand"
            limit_s = READ_BACK_S if by_hand else pulse.detail.time_limit_s
            if self._able_s(system, pulse.time_s + limit_s, end_s) > SLACK_S:
                self.report(1 if by_hand else 3, system, pulse.time_s, "current stayed on past its limit")

    def _halts_hold(self, system):
        replies = self.station.client.heard[:]
        replies = [got for got in replies if got.topic == f"{system.name}/reply"]
        energised_s = [call.time_s for call in system.source.calls[:] if call.what == "energise"]
        for halt in self.halts[system]:
            for pulse, end_s in self._pulses(system):
                if pulse.time_s <= halt.sent_s < end_s:
                    self.off_times_s.append(able_s := self._able_s(system, halt.sent_s, end_s, self.unheard))
                    if able_s > SLACK_S:
                        self.report(
                            2, system, halt.sent_s, f"current went on for {able_s:.1f} s after {halt.verb}"
                        )
            reply = next(
                (r for r in replies if r.time_s > halt.sent_s and r.message["id"] == halt.command_id), None
            )
            cut_s = min((span.start_s for span in self.unheard if span.end_s > halt.sent_s), default=math.inf)
            if reply and reply.time_s > cut_s:  # it may answer a later command with the same id
                reply = None
            if halt.command_id and not reply and min(cut_s, time.monotonic()) - halt.sent_s > 30:
                self.report(5, system, halt.sent_s, f"{halt.verb} got no reply")
            until_s = min(
                (time_s for time_s in self.starts_s[system] if time_s > halt.sent_s), default=math.inf
            )
            if not (reply and reply.message["ok"]):  # the daemon did not promise that it was stored
                until_s = min([until_s, *(span.start_s for span in self.dead if span.end_s > halt.sent_s)])
            from_s = min(reply.time_s if reply else math.inf, halt.sent_s + SLACK_S)
            if (reply or cut_s > from_s) and any(from_s < time_s < until_s for time_s in energised_s):
                self.report(4, system, halt.sent_s, f"current came on again after {halt.verb}")

    def _causes_are_true(self, system):
        for state, since_s, _ in self._states(system):
            words = " ".join([state["reason"] or "", *state["warnings"]])
            if "internal error" in words:
                self.report(6, system, since_s, words)
            if "cannot record" in words and not any(span.start_s < since_s for span in self.full_disk):
                self.report(7, system, since_s, f"the disk was blamed: {words}")

    def _watch_recordings(self):
        grown = {}
        while not self._ending.wait(0.25):
            now_s = time.monotonic()
            for system in self.systems:
                state = system.state
                told = any("disk has" in text or "no samples" in text for text in state.get("warnings", ()))
                size = None
                if state.get("state") == "running" and not (
                    told or any(s.end_s > now_s for s in self.unheard)
                ):
                    with contextlib.suppress(OSError):
                        files = (self.station.data_dir / state["run"]).glob("raw-*")
                        size = sum(file.stat().st_size for file in files)
                if size is None or grown.get(system, (None,))[0] != size:
                    grown[system] = size, now_s
                elif now_s - grown[system][1] > WARNING_S + SLACK_S:
                    self.report(
                        7, system, grown[system][1], "the state said running, but nothing was recorded"
                    )
