"""From raw samples and a procedure's events to finished soundings."""

import sys
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, replace

from emdaq_dsp.errors import InputError
from emdaq_dsp.events import ALTITUDE
from emdaq_dsp.history import History
from emdaq_dsp.messages import Output
from emdaq_dsp.settings import named_channels, require_channels, suggestion
from emdaq_dsp.stream import Block, Event, StreamFormat
from emdaq_dsp.tem import events
from emdaq_dsp.tem.events import Purpose
from emdaq_dsp.tem.gating import MIN_CELLS, Gating
from emdaq_dsp.tem.loop_height import LoopHeight
from emdaq_dsp.tem.segment_stack import SegmentStack
from emdaq_dsp.tem.settings import SegmentPlan, TemSettings
from emdaq_dsp.tem.sounding import make_sounding

_KINDS = (events.BEGIN, events.END, events.DISCARD, events.CLOSE)

MAX_TRANSIENT_SAMPLES = 20_000_000
MAX_GATED_SAMPLES = 10_000_000


@dataclass
class _Stretch:
    """Steady samples that are being stacked, on a copy so that they can be discarded."""

    stack: SegmentStack
    start: int
    done: int


def _require_bounded_memory(plans: Collection[SegmentPlan], rate_hz: float) -> None:
    """A transient is held whole, and each gate has a weight for each of its samples."""
    for plan in plans:
        if plan.half_period_s * rate_hz > MAX_TRANSIENT_SAMPLES:
            raise InputError(
                f"base_frequency_hz: at {plan.base_frequency_hz:g} Hz, a transient has over "
                f"{MAX_TRANSIENT_SAMPLES} samples at {rate_hz:g} Hz; raise it, or sample more slowly"
            )
    windows_s = [plan.gates.windows_s() for plan in plans]
    if sum((close_s - open_s).sum() for open_s, close_s in windows_s) * rate_hz > MAX_GATED_SAMPLES:
        raise InputError(
            f"gates: together they cover over {MAX_GATED_SAMPLES} samples at {rate_hz:g} Hz; "
            "give fewer or narrower gates, or sample more slowly"
        )


class TemProcessor:
    """The TEM processor: stacks each segment as the events direct, and gives soundings."""

    def __init__(self, settings: TemSettings, stream: StreamFormat) -> None:
        require_channels(named_channels(settings), stream)
        self._settings = settings
        self._stream = stream
        self._plans = settings.plans()
        for plan in self._plans.values():
            if plan.half_period_s * stream.rate_hz < 2 * MIN_CELLS:
                raise InputError(
                    f"{stream.rate_hz:g} samples a second are too few for a base frequency of "
                    f"{plan.base_frequency_hz:g} Hz; check both"
                )
        _require_bounded_memory(self._plans.values(), stream.rate_hz)
        self._gatings = {name: Gating(plan, stream.rate_hz) for name, plan in self._plans.items()}
        self._history = History()
        self._waiting: deque[Event] = deque()
        self._stretch: _Stretch | None = None
        self._stacks: dict[tuple[str, Purpose], SegmentStack] = {}
        self._last_noise: dict[str, SegmentStack] = {}
        self._signal_span: list[int] = []
        self._height = LoopHeight()
        self._count = 0
        self._has_events = False
        self._site: str | None = None
        if settings.listens:
            self._listen_from(0)

    def feed(self, block: Block) -> list[Output]:
        self._history.add(block)
        return self._advance()

    def mark(self, event: Event) -> list[Output]:
        self._has_events = True
        if event.kind == ALTITUDE:
            self._height.add(event)
        if event.kind not in _KINDS or self._settings.listens:
            return []
        self._waiting.append(event)
        return self._advance()

    def finish(self) -> list[Output]:
        end = self._history.end
        if self._settings.listens:
            self._waiting.clear()
        elif not self._has_events:
            raise InputError(
                "this recording does not say when each of the segments was sent; "
                f"name the one that it holds in recorded_segment: {', '.join(self._plans)}"
            )
        self._waiting = deque(replace(event, index=min(event.index, end)) for event in self._waiting)
        self._waiting.append(events.end_event(end))
        outputs = self._advance()
        if self._settings.listens and not self._count and not self._stacked:
            raise InputError(
                f"found no pulses to stack in {end / self._stream.rate_hz:.3g} s; "
                "check the channels, and that the transmitter ran for a whole period"
            )
        if self._stacked:
            outputs += self._close(self._site, flags=() if self._settings.listens else ("incomplete",))
        return outputs

    @property
    def _stacked(self) -> bool:
        return any(stack.transients for stack in self._stacks.values() if stack.purpose == "signal")

    def _listen_from(self, index: int) -> None:
        self._waiting.append(events.begin_event(index, next(iter(self._plans)), "signal", {}))
        if self._settings.sounding_s:
            end = index + max(round(self._settings.sounding_s * self._stream.rate_hz), 1)
            self._waiting += [events.end_event(end), Event(events.CLOSE, end)]

    def _advance(self) -> list[Output]:
        outputs: list[Output] = []
        while True:
            event = self._waiting[0] if self._waiting else None
            if self._stretch and not (event and event.kind == events.DISCARD):
                outputs += self._stack_batches(self._stretch, event.index if event else sys.maxsize)
            if event is None or event.index > self._history.end:
                break
            outputs += self._handle_event(self._waiting.popleft())
        stretch = self._stretch
        self._history.forget_before(stretch.done - stretch.stack.margin if stretch else self._history.end)
        return outputs

    def _stack_batches(self, stretch: _Stretch, end: int) -> list[Output]:
        """Every batch that has arrived. A short rest joins the batch before it, so each must wait."""
        outputs: list[Output] = []
        stack, arrived = stretch.stack, self._history.end
        while stretch.done < end:
            horizon = stretch.done + stack.batch_samples * 3 // 2
            if arrived < min(horizon, end):
                break
            stop = end if end <= horizon else stretch.done + stack.batch_samples
            if self._history.first_from(stretch.done) < stop:
                stack.add(self._history, range(stretch.done, stop), range(stretch.start, end))
                outputs += [stack.preview(stretch.start, final=False)] if stop < end else []
            stretch.done = stop
        return outputs

    def _handle_event(self, event: Event) -> list[Output]:
        stretch, self._stretch = self._stretch, None
        if event.kind == events.BEGIN:
            self._stretch = _Stretch(self._stack_for(event), event.index, event.index)
            self._site = event.data.get("site")
        elif event.kind == events.END and stretch:
            stack = stretch.stack
            if stack.purpose != "probe":
                self._stacks[stack.plan.settings.name, stack.purpose] = stack
            if stack.purpose == "signal":
                self._signal_span = [*(self._signal_span[:1] or [stretch.start]), event.index]
                self._height.count(stretch.start, event.index)
            return [stack.preview(stretch.start, final=True)]
        elif event.kind == events.CLOSE:
            if self._settings.listens:
                self._listen_from(event.index)
            return self._close(event.data.get("site"), repeat=event.data.get("repeat", False))
        return []

    def _stack_for(self, event: Event) -> SegmentStack:
        name, purpose = event.data["segment"], event.data["purpose"]
        if name not in self._plans:
            raise InputError(
                f"the run sent segment '{name}', which is not in the settings; "
                f"{suggestion(name, self._plans)}"
            )
        if earlier := self._stacks.get((name, purpose)):
            return earlier.copy()
        plan = self._with_measured_pulse(self._plans[name], event.data["readings"])
        return SegmentStack(self._settings, self._stream, plan, self._gatings[name], purpose)

    @staticmethod
    def _with_measured_pulse(plan: SegmentPlan, readings: dict[str, float]) -> SegmentPlan:
        """The current and ramp that the transmitter measured override those in the settings."""
        measured = {key: readings[key] for key in ("current_a", "ramp_off_s") if readings.get(key, 0) > 0}
        return replace(plan, settings=plan.settings.model_copy(update=measured))

    def _close(self, site: str | None, *, repeat: bool = False, flags: tuple[str, ...] = ()) -> list[Output]:
        stacks, span = self._stacks, self._signal_span
        self._stacks, self._signal_span = {}, []
        geometry = self._height.close(self._settings.geometry)
        self._last_noise |= {name: stack for (name, purpose), stack in stacks.items() if purpose == "noise"}
        signals = {name: stacks[name, "signal"] for name in self._plans if (name, "signal") in stacks}
        if not signals:
            return []
        self._count += 1
        sounding = make_sounding(
            str(self._count),
            geometry,
            [stack.gated(self._last_noise.get(name), flags) for name, stack in signals.items()],
            site=site,
            replaces=str(self._count - 1) if repeat and self._count > 1 else None,
            recording_time_s=sum(span) / 2 / self._stream.rate_hz,
        )
        return [sounding]
