"""Puts a system in fault with a reason in words, and knows whether that must wait for a person."""

import logging
from pathlib import Path

from emdaq.bulletin import Bulletin
from emdaq.carry_over import CarryOver
from emdaq.mqtt.messages import State
from emdaq.safety import SafetyError, SafetyGate
from emdaq_drivers.roles import DeviceError
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)


class Faults:
    def __init__(
        self, system: str, data_dir: Path, news: Bulletin, gate: SafetyGate, memory: CarryOver
    ) -> None:
        self._system = system
        self._data_dir = data_dir
        self._news = news
        self._gate = gate
        self._memory = memory
        self.latch = memory.latched
        """Why the fault waits for a person. A lost device alone does not."""

    def enter(self, error: Exception) -> None:
        reason = self._explain(error)
        if isinstance(error, DeviceError):
            reason = f"{reason}; also: {self.latch}" if self.latch else reason
        else:
            self.latch = reason
        if isinstance(error, SafetyError):  # or cycling the power would undo a stop
            self._memory.latch(reason)
        self._news.enter(State.FAULT, reason)

    def unlatch(self) -> None:
        self.latch = None
        self._memory.latch(None)

    async def end_safe(self, cause: Exception | None = None) -> str | None:
        """Make safe, and go to fault if there is a cause or that fails. Returns why it failed."""
        if cause and not self.latch:
            self.enter(cause)
        try:
            await self._gate.make_safe()
        except Exception as error:
            self.enter(error)
            return self._news.reason
        self._news.publish_state()
        return None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, DeviceError | SafetyError | InputError):
            return str(error)
        if isinstance(error, OSError):
            return f"cannot record in {self._data_dir}: {error.strerror or error}"
        log.error("%s: unexpected error", self._system, exc_info=error)
        return f"internal error: {error!r}"
