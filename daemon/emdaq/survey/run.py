"""One run, as its procedure sees it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Protocol, TypeVar

from emdaq.acquisition.feed import Kind
from emdaq.hardware.errors import SafetyError
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.protocol.messages import Progress, Prompt
from emdaq.runtime.tasks import first_to_end
from emdaq.survey.run_control import RunControl
from emdaq_drivers.roles import Shape
from emdaq_dsp.current_meter import CurrentMeter
from emdaq_dsp.settings import Channel
from emdaq_dsp.stream import Event

Answer = TypeVar("Answer")

OPEN_CIRCUIT_SHARE = 0.02
"""Less than this share of the current that was asked for counts as none."""
METER_TOLERANCE = 1.1
SHUNT_SETTLE_S = 0.1
FIRST_BLOCK_S = 2.0
"""Taken for the length of a digitiser's blocks, until one has come."""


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

    def __init__(self, control: RunControl, host: Host, gate: SafetyGate | NoSource) -> None:
        self.control = control
        self.digitiser = control.acquisition.digitiser
        self._feed = control.feed
        self._host = host
        self._gate = gate

    @property
    def rate_hz(self) -> float:
        return self.control.acquisition.stream.rate_hz

    @property
    def done_before(self) -> int:
        """How far the interrupted survey that this run takes up had come."""
        return self.control.resumes.done if self.control.resumes else 0

    @property
    def gate(self) -> SafetyGate:
        if isinstance(self._gate, NoSource):
            raise SafetyError("this system has no source")
        return self._gate

    def samples_in(self, duration_s: float) -> int:
        """How many samples this time holds."""
        return round(duration_s * self.rate_hz)

    async def now(self) -> int:
        """An index at or after this instant."""
        return await self.control.now()

    def mark(self, make_event: Callable[[int], Event], not_before: int = 0) -> int:
        """Record an event and give it to the processor ahead of its sample. Returns its index."""
        return self.control.acquisition.mark(make_event, not_before)

    async def reached(self, index: float, shunts: Sequence[Channel] = ()) -> None:
        """Wait until every sample before this index has arrived, and meanwhile watch these shunts."""
        if not shunts:
            return await self._feed.reached(index)
        steady = await self.now() + self.samples_in(SHUNT_SETTLE_S)
        await first_to_end(self._feed.reached(index), self.watch_shunts(shunts, steady))

    def collect(self, kind: type[Kind]) -> contextlib.AbstractContextManager[asyncio.Queue[Kind]]:
        """The processor's results or feedback of one class, from now to the end of the block."""
        return self._feed.collect(kind)

    async def connect(self, **electrodes: int) -> None:
        """Put each named terminal on its electrode, and open all other relays. The source must be off."""
        self._require_pausable("connect")
        await self.gate.connect(electrodes)

    def current(
        self, shape: Shape, frequency_hz: float, current_a: float, duration_s: float, turns: int = 1
    ) -> contextlib.AbstractAsyncContextManager[Mapping[str, float]]:
        """Current flows inside this block only. Gives what the source measures of itself."""
        self._require_pausable("current")
        latency_s = self.control.acquisition.block_length_s or FIRST_BLOCK_S
        return self.gate.current(
            shape,
            frequency_hz,
            current_a,
            duration_s,
            turns,
            lambda: self._feed.end / self.rate_hz,
            latency_s,
        )

    async def watch_shunts(self, shunts: Sequence[Channel], start: int, least_a: float = 0.0) -> None:
        """Never returns; run it beside a step. Raises OpenCircuit, or SafetyError for an over-current."""
        drive = self.gate.drive
        meter = CurrentMeter(shunts, drive.frequency_hz, self.rate_hz, start, sine=drive.shape == "sine")
        with self._feed.metering(meter) as currents:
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
        control = self.control
        if control.attempt:
            raise RuntimeError("a procedure may not call run.ask inside run.pausable")
        await control.until_resumed()
        await self._gate.make_safe()
        control.pause()
        repeats = len(control.to_repeat)
        self._host.ask_crew(Prompt(text=text, values=values))
        await control.until_resumed()
        return len(control.to_repeat) == repeats

    async def pausable(self, work: Callable[[], Awaitable[Answer]]) -> Answer:
        """Do work that `pause` may cut off at once; `continue` then begins it again."""
        return await self.control.run_pausable(work)

    def show_progress(
        self, done: int, total: int | None, time_left_s: float | None = None, site: str | None = None
    ) -> None:
        """An interrupted run is resumed from here, at `site`, so what is `done` must be on the disk."""
        self._host.show_progress(Progress(done=done, total=total, time_left_s=time_left_s), site)

    def warn(self, warning: str) -> None:
        """A warning that stands until the next run."""
        self._host.warn(warning)

    def set_condition(self, key: str, warning: str | None) -> None:
        """A warning that stands until it is set to None."""
        self._host.set_condition(key, warning)

    def _require_pausable(self, act: str) -> None:
        """Or a pause would end the current, and leave the procedure waiting for it."""
        if self.control.attempt is None:
            raise RuntimeError(f"a procedure may call run.{act} only inside run.pausable")
