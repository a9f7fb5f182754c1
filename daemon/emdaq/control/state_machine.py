"""The one owner of a system's state. It permits current in the state `running` alone."""

import logging
from pathlib import Path

from emdaq.control.system_status import SystemStatus
from emdaq.hardware.driver_contract import safe_text
from emdaq.hardware.errors import Inhibited, SafetyError
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.protocol.messages import Prompt, State
from emdaq.protocol.states import NEXT
from emdaq.recording.log import LogDeleted
from emdaq.recording.persistent_state import PersistentState
from emdaq.runtime.background_writer import DiskStalled
from emdaq_drivers.roles import DeviceError
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

_PASSING = (DeviceError, DiskStalled, LogDeleted)
"""Faults that a new try may mend. All others wait for `reset`."""


class StateMachine:
    """Holds a system's state, and knows whether a fault must wait for a person."""

    def __init__(
        self, data_dir: Path, status: SystemStatus, gate: SafetyGate | NoSource, memory: PersistentState
    ) -> None:
        self.state = State.IDLE
        self.reason: str | None = None
        self.prompt: Prompt | None = None
        self.latch = memory.latched
        """Why the fault waits for a person."""
        self._auto_restart = False
        self._data_dir = data_dir
        self._status = status
        self._gate = gate
        self._memory = memory
        self._last_error: Exception | None = None

    @property
    def auto_restart(self) -> bool:
        """Whether a run is to begin by itself once the devices answer."""
        return self._auto_restart and not self.latch

    @auto_restart.setter
    def auto_restart(self, wanted: bool) -> None:
        self._auto_restart = wanted
        self._status.show(auto_restart=self.auto_restart)

    def enter(self, state: State, reason: str | None = None, prompt: Prompt | None = None) -> None:
        """A fault stays until `clear_fault`."""
        if self.latch and self.state is not State.FAULT and state is not State.FAULT:  # from before a restart
            state, reason = State.FAULT, self.latch
        if self.state is not State.FAULT or state is State.FAULT:
            self._auto_restart &= state is not State.IDLE
            self._change(state, reason, prompt)

    def clear_fault(self, reason: str | None) -> None:
        self._change(State.IDLE, reason, None)

    def unlatch(self) -> None:
        self.latch = None
        self._memory.unlatch()

    def fail(self, error: Exception, *, follows: bool = False) -> None:
        """Go to `fault`. An error that `follows` from a fault is a warning, and leaves the first reason."""
        if error is self._last_error or (isinstance(error, Inhibited) and self.state is State.FAULT):
            return
        self._last_error, reason = error, self._explain(error)
        if isinstance(error, SafetyError):
            self.latch = reason
            self._memory.latch(reason)  # or cycling the power would undo a stop
            return self.enter(State.FAULT, reason)
        if not isinstance(error, _PASSING):
            self.latch = self.latch or reason
        if not (follows and self.state is State.FAULT):
            self.enter(
                State.FAULT, reason if self.latch in (None, reason) else f"{reason}; also: {self.latch}"
            )
        elif reason not in (self.reason or ""):
            self._status.warn(reason)

    def _change(self, state: State, reason: str | None, prompt: Prompt | None) -> None:
        assert state in NEXT[self.state], f"{self.state} -> {state}"
        self.state, self.reason, self.prompt = state, reason, prompt
        self._gate.permit(state is State.RUNNING)
        self._status.show_state(state, reason, prompt, self.auto_restart)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, (*_PASSING, SafetyError, InputError)):
            return safe_text(error)
        if isinstance(error, OSError):  # a driver's has become a DeviceError
            return safe_text(f"cannot record in {self._data_dir}: {error.strerror or error}")
        log.error("unexpected error", exc_info=error)
        return safe_text(f"internal error: {error!r}")
