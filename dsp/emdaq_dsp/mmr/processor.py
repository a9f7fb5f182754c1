"""The MMR method: follows the steps that events or a schedule announce, and closes them into readings."""

from collections import deque
from dataclasses import dataclass, field
from itertools import count, groupby
from typing import Any

import numpy as np

from emdaq_dsp.errors import InputError
from emdaq_dsp.messages import Output
from emdaq_dsp.mmr import events
from emdaq_dsp.mmr.events import Setup
from emdaq_dsp.mmr.response import Response
from emdaq_dsp.mmr.results import MmrProgress, MmrReading
from emdaq_dsp.mmr.settings import MmrSettings
from emdaq_dsp.mmr.stack import make_difference, make_reading, stack
from emdaq_dsp.mmr.step import Step, StepRecorder
from emdaq_dsp.settings import require_channels
from emdaq_dsp.stream import Block, Event, StreamFormat

MAX_WINDOW_SAMPLES = 10_000_000


@dataclass
class _Reading:
    """The steps between two closes."""

    waiting: deque[Step] = field(default_factory=deque)
    done: list[tuple[Step, list[Response]]] = field(default_factory=list)
    repeat: bool = False

    def responses(self, setup: Setup, sensor: int) -> list[Response]:
        return [responses[sensor] for step, responses in self.done if step.setup == setup]


class MmrProcessor:
    """The MMR processor: measures each step, and stacks the steps into readings."""

    def __init__(self, settings: MmrSettings, stream_format: StreamFormat) -> None:
        require_channels(settings.channels, stream_format)
        # Any higher, and the current's alias is nearer to it than 0 Hz is.
        if 3 * settings.frequency_hz > stream_format.rate_hz:
            raise InputError(
                f"frequency_hz = {settings.frequency_hz:g} is above a third of the sampling rate of "
                f"{stream_format.rate_hz:g} Hz; lower it or sample faster"
            )
        longest_s = max(settings.integration_s, settings.shortest_window_s, 1.0)
        if longest_s * stream_format.rate_hz > MAX_WINDOW_SAMPLES:
            raise InputError(
                f"a window of {longest_s:g} s at {stream_format.rate_hz:g} Hz holds more than "
                f"{MAX_WINDOW_SAMPLES:.0e} samples; sample more slowly, or lower integration_s"
            )
        self._settings = settings
        self._stream = stream_format
        self._readings = deque([_Reading()])
        """In order of time. All but the last are closed, and wait only for their samples."""
        self._recorder: StepRecorder | None = None
        self._fed_until = 0
        self._ids = count(1)
        self._last_ids: dict[tuple[str, Setup, int], str] = {}
        self._baseline_run = ""
        self._baseline: dict[tuple[float, ...], MmrReading] = {}
        for setup, rows in groupby(settings.schedule, key=lambda row: row.setup):
            for row in rows:
                start, end = (round(time_s * stream_format.rate_hz) for time_s in (row.start_s, row.end_s))
                self._readings[-1].waiting.append(Step(setup, row.polarity, start, end))
            self._readings.append(_Reading())

    def feed(self, block: Block) -> list[Output]:
        if block.start < self._fed_until:
            raise ValueError(f"a block starts at sample {block.start}, but {self._fed_until} were fed before")
        self._fed_until = block.end
        return self._advance(block)

    def mark(self, event: Event) -> list[Output]:
        if event.kind == events.STEP:
            self._announce(event)
        elif event.kind == events.CLOSE:
            self._readings[-1].repeat = event.data["repeat"]
            self._readings.append(_Reading())
        elif event.kind == events.DISCARD:
            self._readings[-1] = _Reading()
            if len(self._readings) == 1:
                self._recorder = None
        elif event.kind == events.OPEN_CIRCUIT:
            return self._advance(ended=True, flags=frozenset({"no_current"}))
        elif event.kind == events.BASELINE:
            self._baseline_run = event.data["run"]
            readings = (MmrReading.model_validate(reading) for reading in event.data["readings"])
            self._baseline = {reading.place: reading for reading in readings}
        return self._advance()

    def finish(self) -> list[Output]:
        """Steps that were neither closed nor discarded still give a reading."""
        self._readings.append(_Reading())
        return self._advance(ended=True)

    def _announce(self, event: Event) -> None:
        if self._settings.schedule:
            raise InputError("this recording holds its own steps; remove `schedule` from the settings")
        step = Step(Setup(**event.data["setup"]), event.data["polarity"], event.index, event.data["end"])
        busy_until = max(
            (reading.waiting[-1].end for reading in self._readings if reading.waiting), default=0
        )
        if not busy_until <= step.start < step.end:
            raise ValueError(f"the step over samples {step.start} to {step.end} is empty or out of order")
        self._readings[-1].waiting.append(step)

    def _advance(
        self, block: Block | None = None, ended: bool = False, flags: frozenset[str] = frozenset()
    ) -> list[Output]:
        outputs: list[Output] = []
        while True:
            reading = self._readings[0]
            if reading.waiting:
                step = reading.waiting[0]
                self._recorder = self._recorder or StepRecorder(step, self._settings, self._stream)
                if block is not None:
                    self._recorder.feed(block)
                if self._fed_until < step.end and not ended:
                    return outputs
                reading.done.append(
                    (reading.waiting.popleft(), self._recorder.finish(self._fed_until, flags))
                )
                self._recorder = None
                outputs.append(self._progress(reading))
            elif len(self._readings) > 1:
                outputs += self._close(self._readings.popleft())
            else:
                return outputs

    def _progress(self, reading: _Reading) -> MmrProgress:
        step, responses = reading.done[-1]
        stacks = [stack(reading.responses(step.setup, sensor)) for sensor in range(len(responses))]
        errors = [each.error.max() if each.both_polarities else np.nan for each in stacks]
        return MmrProgress(
            **step.setup.model_dump(),
            steps_done=len(reading.done),
            worst_error_nt_per_a=float(np.max(errors)),
            current_a=responses[0].current_a,
            flags=sorted({flag for response in responses for flag in response.flags}),
        )

    def _close(self, closed: _Reading) -> list[Output]:
        results: list[Output] = []
        for setup in dict.fromkeys(step.setup for step, _ in closed.done):
            steps = [step for step, _ in closed.done if step.setup == setup]
            start, end = (min(index, self._fed_until) for index in (steps[0].start, steps[-1].end))
            time_s = (start + end) / 2 / self._stream.rate_hz
            for sensor in range(len(self._settings.sensors)):
                identity = self._identity(("reading", setup, sensor), time_s, closed.repeat)
                reading = make_reading(
                    closed.responses(setup, sensor), setup, sensor, self._settings, **identity
                )
                results.append(reading)
                if baseline := self._baseline.get(reading.place):
                    identity = self._identity(("difference", setup, sensor), time_s, closed.repeat)
                    results.append(make_difference(reading, baseline, self._baseline_run, **identity))
        return results

    def _identity(self, key: tuple[str, Setup, int], time_s: float, repeat: bool) -> dict[str, Any]:
        replaces = self._last_ids.get(key) if repeat else None
        self._last_ids[key] = str(next(self._ids))
        return {"id": self._last_ids[key], "time_s": time_s, "replaces": replaces}
