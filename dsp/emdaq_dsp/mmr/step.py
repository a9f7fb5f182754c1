"""From the samples of one step to its lock-in windows. Only a second or two of samples is held."""

from dataclasses import dataclass

import numpy as np

from emdaq_dsp.clipping import clipped_samples
from emdaq_dsp.lockin.kernel import LockinKernel, kaiser_window
from emdaq_dsp.mmr.events import Polarity, Setup
from emdaq_dsp.mmr.response import Response, StepWindows, measure_step
from emdaq_dsp.mmr.settings import REFERENCE_CHANNELS, SHUNT_CHANNELS, MmrSettings
from emdaq_dsp.mmr.spikes import SpikeRemover
from emdaq_dsp.stream import Block, Complexes, Floats, StreamFormat

# Overlapping this much, the windows add up to a flat top, so all samples but a step's ends count equally.
_HOPS_PER_WINDOW = 5
# A short step takes shorter windows: their scatter needs several that are independent.
_WINDOWS_PER_STEP = 3


@dataclass(frozen=True)
class Step:
    """A range of samples with steady current, at one setup and polarity."""

    setup: Setup
    polarity: Polarity
    start: int
    end: int


class StepRecorder:
    """Collects the samples of one step, and turns them into lock-in windows.

    Spikes are removed in pieces counted from the step's start, so block boundaries do not matter.
    """

    def __init__(self, step: Step, settings: MmrSettings, stream: StreamFormat) -> None:
        self._step = step
        self._settings = settings
        names = [name for sensor in settings.sensors for name in sensor.axes] + list(REFERENCE_CHANNELS)
        self._field_count = len(names)
        names += [name for name in SHUNT_CHANNELS if name in settings.channels]
        channels = [settings.channels[name] for name in names]
        self._columns = [channel.index for channel in channels]
        self._scales = np.array([channel.scale for channel in channels])
        self._zero_offsets = np.array([channel.zero_offset for channel in channels])
        # The current leaves through one shunt and returns through the other.
        self._shunt_weights = np.array([0.5, -0.5] if "current_2" in names else [1.0])

        length = step.end - step.start
        self._too_short = length < int(settings.shortest_step_s * stream.rate_hz)
        wanted = min(settings.integration_s * stream.rate_hz, length / _WINDOWS_PER_STEP)
        hop = max(1, round(max(wanted, settings.shortest_window_s * stream.rate_hz) / _HOPS_PER_WINDOW))
        window = kaiser_window(_HOPS_PER_WINDOW * hop)
        overlaps = [
            window[lag * hop :] @ window[: len(window) - lag * hop] for lag in range(_HOPS_PER_WINDOW)
        ]
        self._correlation = np.array(overlaps[:0:-1] + overlaps) / overlaps[0]

        # One more column carries the squared current, whose mean tells a square wave from a sine.
        delays_s = (*(stream.delay_s[column] for column in self._columns), 0.0)
        self._format = StreamFormat(stream.rate_hz, (1.0,) * len(delays_s), (None,) * len(delays_s), delays_s)
        self._kernel = LockinKernel(
            self._format, [settings.frequency_hz, 0.0], hop, window, dtype=np.float64, origin=step.start
        )
        self._spikes = SpikeRemover(settings, stream.rate_hz)
        self._piece_start = step.start
        self._piece = self._empty_piece()
        self._windows: list[Complexes] = [np.empty((0, len(delays_s), 2), np.complex128)]
        self._present = np.zeros(len(names), np.int64)
        self._clipped = np.zeros(len(names), np.bool_)
        self._spike_samples = np.zeros(3 * len(settings.sensors), np.int64)

    def feed(self, block: Block) -> None:
        """Takes what lies within the step."""
        start, end = max(block.start, self._step.start), min(block.end, self._step.end)
        if start >= end:
            return
        inside = Block(start, block.samples[start - block.start : end - block.start], block.format)
        if (clipped := clipped_samples(inside)) is not None:
            self._clipped |= clipped[:, self._columns].any(axis=0)
        with np.errstate(invalid="ignore", over="ignore"):
            values = inside.values()[:, self._columns] * self._scales - self._zero_offsets
        present = np.isfinite(values)
        values[~present] = np.nan
        self._present += present.sum(axis=0)
        while len(values):
            while start >= self._piece_start + len(self._piece):
                self._flush()
            room = self._piece[start - self._piece_start :][: len(values)]
            room[:] = values[: len(room)]
            start, values = start + len(room), values[len(room) :]

    def finish(self, fed_until: int, known_flags: frozenset[str] = frozenset()) -> list[Response]:
        """One response per sensor. The stream may have ended before the step did."""
        self._flush()
        windows = np.concatenate(self._windows)
        if self._too_short:
            windows = windows[:0]
        expected = min(fed_until, self._step.end) - self._step.start
        flags = {*known_flags, "too_short"} if self._too_short else set(known_flags)
        if fed_until < self._step.end:
            flags.add("cut_off")
        shunts_a = windows[:, self._field_count : -1]
        reference = slice(self._field_count - 3, self._field_count)
        responses = []
        for first in range(0, reference.start, 3):
            axes = slice(first, first + 3)
            used = np.r_[axes, reference.start : len(self._columns)]
            faults = {"gap": (self._present[used] < expected).any(), "clipped": self._clipped[used].any()}
            step_windows = StepWindows(
                field_nt=windows[:, axes, 0],
                earth_nt=windows[:, axes, 1].real,
                reference_earth_nt=windows[:, reference, 1].real,
                shunts_a=shunts_a[..., 0],
                current_a=shunts_a[..., 0] @ self._shunt_weights,
                current_variance_a2=windows[:, -1, 1].real
                - (shunts_a[..., 1].real @ self._shunt_weights) ** 2,
                correlation=self._correlation,
                signal_s=self._present[used].min() / self._format.rate_hz,
                spike_samples=int(self._spike_samples[axes].sum()),
                flags=frozenset(flags | {flag for flag, found in faults.items() if found}),
            )
            responses.append(measure_step(step_windows, self._step.polarity, self._settings))
        return responses

    def _empty_piece(self) -> Floats:
        left = self._step.end - self._piece_start
        length = left if left < 2 * self._spikes.piece_length else self._spikes.piece_length
        return np.full((length, len(self._columns)), np.nan)

    def _flush(self) -> None:
        current_a = self._piece[:, self._field_count :] @ self._shunt_weights
        if len(current_a):
            sensor_axes = len(self._spike_samples)
            self._spike_samples += self._spikes.clean(self._piece[:, :sensor_axes], current_a)
        block = Block(self._piece_start, np.column_stack([self._piece, current_a**2]), self._format)
        self._windows.append(self._kernel.feed(block).values)
        self._piece_start = block.end
        self._piece = self._empty_piece()
