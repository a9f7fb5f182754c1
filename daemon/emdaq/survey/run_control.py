"""What the crew's commands do to a run that is under way."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from emdaq.acquisition.feed import RunFeed
from emdaq.acquisition.measurement_timer import MeasurementTimer
from emdaq.acquisition.pipeline import Acquisition
from emdaq.hardware.driver_contract import read_now
from emdaq.protocol.messages import Mark
from emdaq.recording.persistent_state import Unfinished
from emdaq_dsp.events import FIDUCIAL, FLIGHT, LINE
from emdaq_dsp.stream import Event

Answer = TypeVar("Answer")


class RunControl:
    """The system's side of a run: it pauses, resumes and marks here, and the procedure follows."""

    def __init__(self, acquisition: Acquisition, feed: RunFeed, resumes: Unfinished | None) -> None:
        self.acquisition = acquisition
        self.feed = feed
        self.measurements = MeasurementTimer(acquisition, feed.warned)
        self.resumes = resumes
        self.site: str | None = None
        self.flight: str | None = None
        self.line: str | None = None
        self.can_pause = False
        """Whether the procedure has work that a pause can cut off."""
        self.repeats_later = False
        """Set by a procedure that can come back to a reading; others repeat only at a prompt."""
        self.to_repeat: list[int] = []
        """Places in the plan that the crew wants measured again; a procedure takes them off as it obeys."""
        self.attempt: asyncio.Future[Any] | None = None
        """The work under way that a pause cuts off."""
        self._resumed = asyncio.Event()
        self._resumed.set()

    def pause(self) -> None:
        if self._resumed.is_set() and self.attempt:
            self.attempt.cancel()
        self._resumed.clear()

    def resume(self) -> None:
        self._resumed.set()

    async def until_resumed(self) -> None:
        while not self._resumed.is_set():  # a pause may follow a `continue` before this task has woken
            await self._resumed.wait()

    async def run_pausable(self, work: Callable[[], Awaitable[Answer]]) -> Answer:
        self.can_pause = True
        while True:
            await self.until_resumed()
            self.attempt = attempt = asyncio.ensure_future(work())
            try:
                return await attempt
            except asyncio.CancelledError:
                task = asyncio.current_task()
                if task is None or task.cancelling():
                    raise
            finally:
                self.attempt = None

    async def now(self) -> int:
        rate_hz = self.acquisition.stream.rate_hz
        return await self.acquisition.digitiser.call(lambda digitiser: read_now(digitiser, rate_hz))

    def take_site(self) -> str | None:
        """The site's name, if the crew has given one since this was last called."""
        site, self.site = self.site, None
        return site

    def mark(self, mark: Mark, name: str | None, not_before: int) -> None:
        kind = {"flight": FLIGHT, "line": LINE, "fiducial": FIDUCIAL}[mark]
        self.acquisition.mark(lambda index: Event(kind, index, {"name": name}), not_before)
        if mark == "flight":
            self.flight, self.line = name, None
        elif mark == "line":
            self.line = name
