"""All that is published of a system. It decides nothing."""

import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from emdaq.control.station_file import SystemParts
from emdaq.mqtt.link import Link
from emdaq.protocol.messages import Prompt, State, SystemState
from emdaq.survey.run_control import RunControl
from emdaq_dsp.messages import Feedback, Preview
from emdaq_dsp.stream import Event

log = logging.getLogger(__name__)

MAX_WARNINGS = 20


class SystemStatus:
    """Publishes each change on the system's `state` topic, and records it in the run under way."""

    def __init__(self, parts: SystemParts, lease_s: float | None, link: Link) -> None:
        self._system = parts.plan.name
        self._link = link
        self._shown = False  # the first state waits for start-up, unless that is slow
        self._run: RunControl | None = None
        self._warnings: list[str] = []
        self._conditions: dict[str, str] = {}
        self._fields: dict[str, Any] = {
            "state": State.IDLE,
            "reason": "starting",
            "method": parts.method.name,
            "has_source": parts.source is not None,
            "energised": parts.source is not None,
            "presets": list(parts.presets),
            "lease_s": lease_s,
        }

    def show_starting(self) -> None:
        """Replaces what the broker retains from the daemon's last life, if no state has yet."""
        if not self._shown:
            self._shown = True
            self.publish()

    def show_state(self, state: State, reason: str | None, prompt: Prompt | None, auto_restart: bool) -> None:
        if (state, reason) != (self._fields["state"], self._fields["reason"]):
            level = logging.ERROR if state is State.FAULT else logging.INFO
            log.log(level, "%s: %s%s", self._system, state, f" ({reason})" if reason else "")
        self._shown = True
        self._fields |= {"state": state, "reason": reason, "prompt": prompt, "auto_restart": auto_restart}
        self.record("state", {"state": state, "reason": reason})
        self.publish()

    def show(self, **fields: object) -> None:
        """Fields of the SystemState."""
        if any(value != self._fields.get(name) for name, value in fields.items()):
            self._fields |= fields
            self.publish()

    def show_energised(self, energised: bool) -> None:
        self.show(energised=energised)

    def show_preview(self, preview: Preview | Feedback) -> None:
        self._link.preview(f"{self._system}/preview/{preview.kind}", preview)

    def begin_run(self, run: RunControl) -> None:
        self._run, self._warnings = run, []
        self._fields |= {"run": run.acquisition.files.folder.name, "progress": None}

    def end_run(self) -> None:
        self._run = None

    def record(self, kind: str, data: Mapping[str, Any]) -> None:
        if self._run:
            self._run.acquisition.mark(lambda index: Event(kind, index, data))

    def warn(self, warning: str) -> None:
        """A warning that stands until the next run."""
        if warning not in self._warnings:
            log.warning("%s: %s", self._system, warning)
            self._warnings = [*self._warnings, warning][-MAX_WARNINGS:]
            self.record("warning", {"text": warning})
            self.publish()

    def set_condition(self, key: str, warning: str | None) -> None:
        """A warning that stands until it is set to None."""
        if self._conditions.get(key) == warning:
            return
        if warning:
            log.warning("%s: %s", self._system, warning)
            self._conditions[key] = warning
        else:
            del self._conditions[key]
        self.record("condition", {"key": key, "text": warning})
        self.publish()

    def publish(self) -> None:
        if self._shown:
            state = SystemState(
                **self._fields,
                time_utc=datetime.now(UTC),
                flight=self._run.flight if self._run else None,
                line=self._run.line if self._run else None,
                warnings=[*self._conditions.values(), *self._warnings],
            )
            self._link.retain(f"{self._system}/state", state)
