"""One run, as its procedure sees it."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np

from emdaq.acquisition import Acquisition
from emdaq.carry_over import Unfinished
from emdaq.device import Device
from emdaq.mqtt.messages import Mark, Progress, Prompt
from emdaq.recording.log import Position
from emdaq.safety import SafetyGate
from emdaq_drivers.roles import Digitiser, Measurement
from emdaq_dsp.hem.events import FIDUCIAL, FLIGHT, LINE
from emdaq_dsp.messages import Output
from emdaq_dsp.stream import Event

Answer = TypeVar("Answer")
Kind = TypeVar("Kind", bound=Output)

MAX_WAITING_MEASUREMENTS = 1000
CLOCK_READINGS = 32


class Host(Protocol):
    """The system that a run belongs to."""

    def ask_crew(self, prompt: Prompt) -> None: ...

    def show_progress(self, progress: Progress, site: str | None) -> None: ...

    def warn(self, warning: str) -> None: ...

    def set_condition(self, key: str, warning: str | None) -> None: ...

    def publish(self, outputs: list[Output], results_end: Position | None) -> None: ...


class Run:
    acquisition: Acquisition

    def __init__(self, host: Host, gate: SafetyGate, digitiser: Device[Digitiser], rate_hz: float) -> None:
        self.gate = gate
        self.digitiser = digitiser
        self.rate_hz = rate_hz
        self._host = host
        self._loop = asyncio.get_running_loop()
        self._received = 0
        self._advanced = asyncio.Event()
        self._resumed = asyncio.Event()
        self._resumed.set()
        self._attempt: asyncio.Future[Any] | None = None
        self._collectors: list[tuple[type[Any], asyncio.Queue[Any]]] = []
        self._measurements: asyncio.Queue[tuple[str, Measurement, float]] = asyncio.Queue(
            MAX_WAITING_MEASUREMENTS
        )
        self.resumes: Unfinished | None = None
        self.site: str | None = None
        self.flight: str | None = None
        self.line: str | None = None
        self.repeats_later = False
        """Set by a procedure that can come back to a reading; others repeat only at a prompt."""
        self.stream_over = asyncio.Event()
        self.stream_error: Exception | None = None
        self.to_repeat: list[int] = []
        """Places in the plan that the crew wants measured again; a procedure takes them off as it obeys."""

    # For procedures.

    def take_site(self) -> str | None:
        """The site's name, if the crew has given one since this was last called."""
        site, self.site = self.site, None
        return site

    def samples_in(self, duration_s: float) -> int:
        return round(duration_s * self.rate_hz)

    async def now(self) -> int:
        """An index at or after this instant."""
        return await self.digitiser.call(lambda digitiser: digitiser.now())

    def mark(self, make_event: Callable[[int], Event], not_before: int = 0) -> int:
        """Record an event and give it to the processor ahead of its sample. Returns its index."""
        return self.acquisition.mark(make_event, not_before)

    async def reached(self, index: float) -> None:
        """Wait until every sample before this index has arrived."""
        while self._received < index:
            self._advanced.clear()
            await self._advanced.wait()

    @contextlib.contextmanager
    def collect(self, kind: type[Kind]) -> Iterator[asyncio.Queue[Kind]]:
        """The processor's outputs of one class, from now to the end of the block."""
        collector: tuple[type[Kind], asyncio.Queue[Kind]] = (kind, asyncio.Queue())
        self._collectors.append(collector)
        try:
            yield collector[1]
        finally:
            self._collectors.remove(collector)

    async def ask(self, text: str, **values: float) -> bool:
        """Make all safe to touch, then wait. True for `continue`; False if `repeat` withdrew the prompt."""
        await self._resumed.wait()
        await self.gate.make_safe()
        self._resumed.clear()
        repeats = len(self.to_repeat)
        self._host.ask_crew(Prompt(text=text, values=values))
        await self._resumed.wait()
        return len(self.to_repeat) == repeats

    async def whole(self, work: Callable[[], Awaitable[Answer]]) -> Answer:
        """Do work that `pause` may cut off at once; `continue` then begins it again."""
        while True:
            await self._resumed.wait()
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

    # For the system.

    @property
    def can_pause(self) -> bool:
        return self._attempt is not None

    async def pause(self) -> None:
        self._resumed.clear()
        if attempt := self._attempt:
            attempt.cancel()
            await asyncio.wait([attempt])
        await self.gate.make_safe()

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
            clock.append(await self.digitiser.call(lambda digitiser: (time.monotonic(), digitiser.now())))
            asked_s, indices = np.array(clock).T
            for sensor, measurement, arrived_s in waiting:
                # `now` names the next sample, which is half an interval late on average.
                index = max(round(float(np.interp(arrived_s, asked_s, indices)) - 0.5), 0)
                self.acquisition.note(
                    Event(measurement.kind, index, {**measurement.values, "sensor": sensor})
                )

    def resume(self) -> None:
        self._resumed.set()

    # For the data path's threads.

    def received(self, end: int) -> None:
        self._received = end
        self._loop.call_soon_threadsafe(self._advanced.set)

    def produced(self, outputs: list[Output], results_end: Position | None) -> None:
        self._loop.call_soon_threadsafe(self._hand_out, outputs, results_end)

    def warned(self, warning: str) -> None:
        self._loop.call_soon_threadsafe(self._host.warn, warning)

    def skipped_models(self, warning: str | None) -> None:
        self._loop.call_soon_threadsafe(self._host.set_condition, "inversion", warning)

    def ended(self, error: Exception | None) -> None:
        self.stream_error = self.stream_error or error
        self._loop.call_soon_threadsafe(self.stream_over.set)

    def _hand_out(self, outputs: list[Output], results_end: Position | None) -> None:
        self._host.publish(outputs, results_end)
        for kind, collected in self._collectors:
            for output in outputs:
                if isinstance(output, kind):
                    collected.put_nowait(output)
