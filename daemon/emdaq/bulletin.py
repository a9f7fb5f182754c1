"""A system's state, and all that the world is told of it."""

import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from emdaq.carry_over import CarryOver
from emdaq.mqtt.link import Link
from emdaq.mqtt.messages import Progress, Prompt, State, SystemState
from emdaq.recording.log import Position
from emdaq.run import Run
from emdaq.safety import SafetyGate
from emdaq.states import NEXT
from emdaq.station_file import SystemParts
from emdaq_dsp.messages import Output, Preview
from emdaq_dsp.stream import Event

log = logging.getLogger(__name__)

MAX_WARNINGS = 20


class Bulletin:
    def __init__(
        self, parts: SystemParts, lease_s: float | None, link: Link, gate: SafetyGate, memory: CarryOver
    ) -> None:
        self.state = State.IDLE
        self.reason: str | None = None
        self.prompt: Prompt | None = None
        self.progress: Progress | None = None
        self.run: Run | None = None
        self.folder: Path | None = None
        self._system = parts.plan.name
        self._method = parts.method.name
        self._presets = list(parts.presets)
        self._lease_s = lease_s
        self._link = link
        self._gate = gate
        self._memory = memory
        self._known = False  # no state is published until start-up has found it
        self._warnings: list[str] = []
        self._conditions: dict[str, str] = {}

    def enter(self, state: State, reason: str | None = None, prompt: Prompt | None = None) -> None:
        """A fault stays until `clear_fault`."""
        if self.state is not State.FAULT or state is State.FAULT:
            self._change(state, reason, prompt)

    def clear_fault(self, reason: str | None) -> None:
        self._change(State.IDLE, reason, None)

    def _change(self, state: State, reason: str | None, prompt: Prompt | None) -> None:
        assert state in NEXT[self.state], f"{self.state} -> {state}"
        if (state, reason) != (self.state, self.reason) or not self._known:
            level = logging.ERROR if state is State.FAULT else logging.INFO
            log.log(level, "%s: %s%s", self._system, state, f" ({reason})" if reason else "")
        self.state, self.reason, self.prompt, self._known = state, reason, prompt, True
        self._gate.armed = state in (State.ARMED, State.RUNNING)
        self.note("state", {"state": state, "reason": reason})

    def begin_run(self, run: Run, folder: Path) -> None:
        self.run, self.folder = run, folder
        self._warnings, self.progress = [], None

    def note(self, kind: str, data: Mapping[str, Any]) -> None:
        if self.run:
            self.run.mark(lambda index: Event(kind, index, data))
        self.publish_state()

    def publish_state(self) -> None:
        if not self._known:
            return
        state = SystemState(
            state=self.state,
            method=self._method,
            time_utc=datetime.now(UTC),
            energised=self._gate.energised,
            reason=self.reason,
            run=self.folder.name if self.folder else None,
            flight=self.run.flight if self.run else None,
            line=self.run.line if self.run else None,
            presets=self._presets,
            lease_s=self._lease_s,
            progress=self.progress,
            prompt=self.prompt,
            warnings=[*self._conditions.values(), *self._warnings],
        )
        self._link.retain(f"{self._system}/state", state)

    def ask_crew(self, prompt: Prompt) -> None:
        self.enter(State.PAUSED, prompt.text, prompt)

    def show_progress(self, progress: Progress, site: str | None) -> None:
        self.progress = progress
        self._memory.amend(done=progress.done, site=site)
        self.publish_state()

    def warn(self, warning: str) -> None:
        if warning not in self._warnings:
            log.warning("%s: %s", self._system, warning)
            self._warnings = [*self._warnings, warning][-MAX_WARNINGS:]
            self.note("warning", {"text": warning})

    def set_condition(self, key: str, warning: str | None) -> None:
        """A warning that stands until it is set to None."""
        if self._conditions.get(key) == warning:
            return
        if warning:
            log.warning("%s: %s", self._system, warning)
            self._conditions[key] = warning
        else:
            del self._conditions[key]
        self.note("condition", {"key": key, "text": warning})

    def publish(self, outputs: list[Output], results_end: Position | None) -> None:
        for output in outputs:
            if isinstance(output, Preview):
                self._link.preview(f"{self._system}/preview/{output.kind}", output)
        if results_end and self.folder:
            self._link.outbox.announce(self.folder, results_end)
