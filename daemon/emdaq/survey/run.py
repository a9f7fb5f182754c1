"""One run, as its procedure sees it."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from emdaq.acquisition.feed import Kind, RunFeed
from emdaq.acquisition.pipeline import Acquisition
from emdaq.hardware.driver_contract import read_now
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.hardware.supervisor import SafetyError
from emdaq.protocol.messages import Mark, Progress, Prompt
from emdaq.recording.persistent_state import Unfinished
from emdaq_drivers.roles import Measurement, Shape
from emdaq_dsp.current_meter import CurrentMeter
from emdaq_dsp.hem.events import FIDUCIAL, FLIGHT, LINE
from emdaq_dsp.settings import Channel
from emdaq_dsp.stream import Event

Answer = TypeVar("Answer")

MAX_WAITING_MEASUREMENTS = 1000
CLOCK_READINGS = 32
OPEN_CIRCUIT_SHARE = 0.02
"""Less than this share of the current that was asked for counts as none."""
METER_TOLERANCE = 1.1


class OpenCircuit(SafetyError):
    """The source is on, but no current flows. A loose cable carries its full voltage."""


class Host(Protocol):
    """The system that a run belongs to."""

    def ask_crew(self, prompt: Prompt) -> None: ...

    def show_progress(self, progress: Progress, site: str | None) -> None: ...

    def warn(self, warning: str) -> None: ...

    def set_condition(self, key: str, warning: str | None) -> None: ...


class Run:
    """A procedure's only way to the samples, the processor, the safety gate and the crew."""

    def __init__(
        self,
        host: Host,
        gate: SafetyGate | NoSource,
        acquisition: Acquisition,
        feed: RunFeed,
        resumes: Unfinished | None = None,
    ) -> None:
        self.acquisition = acquisition
        self.feed = feed
        self.digitiser = acquisition.digitiser
        self.rate_hz = acquisition.stream.rate_hz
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
        self._host = host
        self._gate = gate
        self._resumed = asyncio.Event()
        self._resumed.set()
        self._attempt: asyncio.Future[Any] | None = None
        self._measurements: asyncio.Queue[tuple[str, Measurement, float]] = asyncio.Queue(
            MAX_WAITING_MEASUREMENTS
        )

    # For procedures.

    @property
    def gate(self) -> SafetyGate:
        if isinstance(self._gate, NoSource):
            raise SafetyError("this system has no source")
        return self._gate

    def take_site(self) -> str | None:
        """The site's name, if the crew has given one since this was last called."""
        site, self.site = self.site, None
        return site

    def samples_in(self, duration_s: float) -> int:
        return round(duration_s * self.rate_hz)

    async def now(self) -> int:
        """An index at or after this instant."""
        return await self.digitiser.call(lambda digitiser: read_now(digitiser, self.rate_hz))

    def mark(self, make_event: Callable[[int], Event], not_before: int = 0) -> int:
        """Record an event and give it to the processor ahead of its sample. Returns its index."""
        return self.acquisition.mark(make_event, not_before)

    async def reached(self, index: float) -> None:
        """Wait until every sample before this index has arrived."""
        await self.feed.reached(index)

    def collect(self, kind: type[Kind]) -> contextlib.AbstractContextManager[asyncio.Queue[Kind]]:
        """The processor's outputs of one class, from now to the end of the block."""
        return self.feed.collect(kind)

    def current(
        self, shape: Shape, frequency_hz: float, current_a: float, duration_s: float, turns: int = 1
    ) -> contextlib.AbstractAsyncContextManager[Mapping[str, float]]:
        """Current flows inside this block only. Gives what the source measures of itself."""
        return self.gate.current(
            shape, frequency_hz, current_a, duration_s, turns, lambda: self.feed.end / self.rate_hz
        )

    async def watch_shunts(self, shunts: Sequence[Channel], start: int, least_a: float = 0.0) -> None:
        """Never returns; run it beside a step. Raises OpenCircuit, or SafetyError for an over-current."""
        drive = self.gate.drive
        meter = CurrentMeter(shunts, drive.frequency_hz, self.rate_hz, start, sine=drive.shape == "sine")
        with self.feed.metering(meter) as currents:
            while True:
                current = await currents.get()
                if current.at_least_a > METER_TOLERANCE * self.gate.limits.max_current_a:
                    self.gate.check_measured(current.at_least_a)
                if current.at_most_a < max(least_a, OPEN_CIRCUIT_SHARE * drive.current_a):
                    raise OpenCircuit(
                        f"open circuit: {current.at_most_a:.2g} A was measured in place of "
                        f"{drive.current_a:g} A; check the cables, and the current channel's scale"
                    )

    async def ask(self, text: str, **values: float) -> bool:
        """Make all safe to touch, then wait. True for `continue`; False if `repeat` withdrew the prompt."""
        await self._resumed.wait()
        await self._gate.make_safe()
        self._resumed.clear()
        repeats = len(self.to_repeat)
        self._host.ask_crew(Prompt(text=text, values=values))
        await self._until_resumed()
        return len(self.to_repeat) == repeats

    async def whole(self, work: Callable[[], Awaitable[Answer]]) -> Answer:
        """Do work that `pause` may cut off at once; `continue` then begins it again."""
        self.can_pause = True
        while True:
            await self._until_resumed()
            self._attempt = attempt = asyncio.ensure_future(work())
            try:
                return await attempt
            except asyncio.CancelledError:
                task = asyncio.current_task()
                if task is None or task.cancelling():
                    raise
            finally:
                self._attempt = None

    def show_progress(
        self, done: int, total: int | None, time_left_s: float | None = None, site: str | None = None
    ) -> None:
        """An interrupted run is resumed from here, at `site`, so what is `done` must be on the disk."""
        self._host.show_progress(Progress(done=done, total=total, time_left_s=time_left_s), site)

    def warn(self, warning: str) -> None:
        self._host.warn(warning)

    def set_condition(self, key: str, warning: str | None) -> None:
        """A warning that stands until it is set to None."""
        self._host.set_condition(key, warning)

    async def _until_resumed(self) -> None:
        while not self._resumed.is_set():  # a pause may follow a `continue` before this task has woken
            await self._resumed.wait()

    # For the system.

    def pause(self) -> asyncio.Future[Any] | None:
        """Cuts off the work under way, and gives it to be waited for."""
        if self._resumed.is_set() and self._attempt:
            self._attempt.cancel()
        self._resumed.clear()
        return self._attempt

    def resume(self) -> None:
        self._resumed.set()

    def mark_by_crew(self, mark: Mark, name: str | None, not_before: int) -> None:
        kind = {"flight": FLIGHT, "line": LINE, "fiducial": FIDUCIAL}[mark]
        self.mark(lambda index: Event(kind, index, {"name": name}), not_before)
        if mark == "flight":
            self.flight, self.line = name, None
        elif mark == "line":
            self.line = name

    def measured(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        try:
            self._measurements.put_nowait((sensor, measurement, arrived_s))
        except asyncio.QueueFull:
            self.warn(f"measurements of {sensor} were lost, as the digitiser was too slow to time them")

    async def time_measurements(self) -> None:
        """Runs beside the procedure, and puts each sensor's measurement on the sample index.

        The index of its arrival is interpolated between readings of the digitiser's clock. So its time in
        queues does not count, however fast that clock runs.
        """
        clock: deque[tuple[float, int]] = deque(maxlen=CLOCK_READINGS)
        while True:
            waiting = [await self._measurements.get()]
            waiting += [self._measurements.get_nowait() for _ in range(self._measurements.qsize())]
            clock.append(
                await self.digitiser.call(lambda driver: (time.monotonic(), read_now(driver, self.rate_hz)))
            )
            asked_s, indices = np.array(clock).T
            for sensor, measurement, arrived_s in waiting:
                # `now` names the next sample, which is half an interval late on average.
                index = max(round(float(np.interp(arrived_s, asked_s, indices)) - 0.5), 0)
                self.acquisition.note(
                    Event(measurement.kind, index, {**measurement.values, "sensor": sensor})
                )
