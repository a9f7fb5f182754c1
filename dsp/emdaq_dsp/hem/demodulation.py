"""From a bird's stream to readings in ppm at the output rate, with no delay in their times.

A waveform is first mixed down at the nominal frequencies. Dividing receiver by reference then cancels
whatever the transmitter's true frequency is off by. A flat low-pass filter, centred on each output's time,
gives the reading.
"""

import math
from collections import deque
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import i0

from emdaq_dsp.clipping import clipped_samples
from emdaq_dsp.errors import InputError
from emdaq_dsp.hem.reading import Reading
from emdaq_dsp.hem.settings import HemSettings
from emdaq_dsp.lockin.kernel import LockinKernel, kaiser_window
from emdaq_dsp.settings import require_channels
from emdaq_dsp.stream import Block, Complexes, Floats, StreamFormat, continues, joined

MIXED_RATE_HZ = 400.0
MAX_TABLE_VALUES = 16_000_000
WINDOW_ROWS = 4
FILTER_OUTPUTS = 9.0
"""The low-pass filter's length in output intervals: flat to 0.2 of the output rate, 70 dB down from 0.7."""
CUTOFF_SHARE = 0.45
KAISER_BETA = 7.0
SPIKE_S = 0.03
SPIKE_STEPS = 6.0
"""A spike stands this many usual steps from the median of its neighbours."""
STEADY_REFERENCE = 0.1
FAINT_REFERENCE = 1e-3
"""Of the strongest in its channel: any less may be another coil's leakage."""


class Demodulator:
    """Turns a bird's stream into readings in ppm, at the output rate."""

    def __init__(self, settings: HemSettings, stream: StreamFormat) -> None:
        require_channels(settings.channels, stream)
        self._settings = settings
        self._stream = stream
        self._nominal_hz = np.array([coil.frequency_hz for coil in settings.coils])
        pairs = [[settings.channels[name] for name in coil.columns] for coil in settings.coils]
        self._columns = np.array([[channel.index for channel in pair] for pair in pairs]).T
        self._scales = np.array([[channel.scale for channel in pair] for pair in pairs]).T
        self._radar = settings.channels[settings.radar] if settings.radar else None
        self._kernel: LockinKernel | None
        self._kernel, self._rate_hz = self._new_kernel() if settings.is_waveform else (None, stream.rate_hz)
        self._filters = self._rate_hz > 1.5 * settings.output_rate_hz
        self.reach_s = (FILTER_OUTPUTS / settings.output_rate_hz if self._filters else 1 / self._rate_hz) / 2
        """Either side of its time, from which a reading takes its samples."""
        self._times_s = np.empty(0)
        self._rows = np.empty((0, 2 * len(pairs) + 2), complex)  # each coil's two, mains, radar
        self._next = 0
        self._waiting: list[Block] = []
        self._clips_s: deque[tuple[float, float]] = deque()

    def _new_kernel(self) -> tuple[LockinKernel, float]:
        rate_hz, settings = self._stream.rate_hz, self._settings
        if self._nominal_hz.max() >= 0.49 * rate_hz:
            raise InputError(
                f"coils: {self._nominal_hz.max():g} Hz is too high for {rate_hz:g} samples a second"
            )
        distinct_hz = np.unique(self._nominal_hz)
        apart_hz = min(b - a for a, b in pairwise([-distinct_hz[0], *distinct_hz, rate_hz - distinct_hz[-1]]))
        if apart_hz < 4 * settings.output_rate_hz:
            raise InputError(f"coils: frequencies {apart_hz:g} Hz apart are too close for this output rate")
        decimation = math.ceil(rate_hz / min(MIXED_RATE_HZ, 0.8 * apart_hz))
        frequencies_hz = [*self._nominal_hz.tolist(), settings.mains_hz, *([0.0] if self._radar else [])]
        if WINDOW_ROWS * decimation * len(frequencies_hz) > MAX_TABLE_VALUES:
            raise InputError(
                f"coils: these frequencies take too much memory at {rate_hz:g} samples a second; "
                "sample more slowly, or give fewer frequencies that are further apart"
            )
        window = kaiser_window(WINDOW_ROWS * decimation)
        self._spread_s2 = float(np.cov(np.arange(len(window)), aweights=window, ddof=0)) / rate_hz**2
        return LockinKernel(self._stream, frequencies_hz, decimation, window), rate_hz / decimation

    def feed(self, block: Block) -> list[tuple[Reading, float]]:
        """Each reading that this block completes, with the radar's height then."""
        readings = self._read_waiting() if self._waiting and not continues(block, self._waiting[-1]) else []
        self._waiting.append(block)
        # Small blocks cost more than their share, so they wait for one that may complete a reading.
        due_s = self._next / self._settings.output_rate_hz + self.reach_s
        due_s += (WINDOW_ROWS / 2 - 0.5) / self._rate_hz
        if self._kernel and self._filters and block.end < due_s * self._stream.rate_hz:
            return readings
        return readings + self._read_waiting()

    def _read_waiting(self) -> list[tuple[Reading, float]]:
        block, self._waiting = joined(self._waiting), []
        clipped = clipped_samples(block)
        if clipped is not None and len(
            at := np.flatnonzero(clipped[:, np.unique(self._columns)].any(axis=1))
        ):
            for run in np.split(at, 1 + np.flatnonzero(np.diff(at) > self.reach_s * self._stream.rate_hz)):
                self._clips_s.append(tuple((block.start + run[[0, -1]]) / self._stream.rate_hz))
        times_s, rows = self._mixed(block)
        if not self._filters:
            return [
                self._reading(time_s, row[None], np.ones(1))
                for time_s, row in zip(times_s, rows, strict=True)
            ]
        if not len(times_s):
            return []
        output_hz = self._settings.output_rate_hz
        if not len(self._times_s) or times_s[0] - self._times_s[-1] > 1.5 / self._rate_hz:
            self._times_s, self._rows = times_s[:0], rows[:0]
            self._next = math.ceil((times_s[0] + self.reach_s) * output_hz - 1e-9)
        self._times_s, self._rows = np.append(self._times_s, times_s), np.vstack([self._rows, rows])
        readings = []
        while (time_s := self._next / output_hz) + self.reach_s <= self._times_s[-1]:
            first, end = np.searchsorted(self._times_s, [time_s - self.reach_s, time_s + self.reach_s])
            self._times_s, self._rows = self._times_s[first:], self._rows[first:]
            lags_s = self._times_s[: end - first] - time_s
            readings.append(
                self._reading(time_s, self._rows[: end - first], _low_pass(lags_s / self.reach_s))
            )
            self._next += 1
        return readings

    def _mixed(self, block: Block) -> tuple[Floats, Complexes]:
        count, radar = len(self._nominal_hz), self._radar
        if self._kernel:
            phasors = self._kernel.feed(block)
            times_s, values = phasors.time_s, phasors.values
            coils = values[:, self._columns, np.arange(count)] * self._scales
            mains = values[:, self._columns[0, 0], count] * self._scales[0, 0]
            last = values[:, :, -1]
        else:
            delay_s = self._stream.delay_s[self._columns[0, 0]]
            times_s = np.arange(block.start, block.end, dtype=float) / self._rate_hz + delay_s
            last = block.values().astype(complex)
            coils, mains = last[:, self._columns] * self._scales, np.full(len(last), np.nan)
            coils[~coils.any(axis=(1, 2))] = np.nan  # what a bird sends while its transmitters are off
        heights_m = np.full(len(times_s), np.nan)
        if radar:
            volts, top = last[:, radar.index].real, block.format.full_scale[radar.index] or math.inf
            # Out of its range, a radar altimeter goes to one end of its scale.
            heights_m = np.where(
                (volts * radar.scale > 0.5) & (np.abs(volts) < 0.99 * top), volts * radar.scale, np.nan
            )
        return times_s, np.column_stack([coils.reshape(len(times_s), 2 * count), mains, heights_m])

    def _reading(self, time_s: float, rows: Complexes, weights: Floats) -> tuple[Reading, float]:
        first, second = np.split(rows[:, :-2], 2, axis=1)
        reading = Reading(float(time_s), first[0], power_line=float(abs(weights @ rows[:, -2])))
        ppm: Complexes = (
            self._against_reference(first, second, reading)
            if self._kernel
            else np.asarray(first.real + 1j * second.real, complex)
        )
        if (size := round(SPIKE_S * self._rate_hz) | 1) >= 5:
            ppm, spikes = _bridged(ppm, size)
            own = round(self._rate_hz / self._settings.output_rate_hz / 2)
            reading.sferics_ppm = float(spikes[len(spikes) // 2 - own : len(spikes) // 2 + own].max())
        reading.ppm = weights @ ppm
        if reading.frequencies_hz is not None:
            # Off its middle, the mixer's window favours one sideband of a changing response over the other.
            slopes = weights @ np.gradient(ppm, axis=0) * self._rate_hz
            reading.ppm -= 2j * np.pi * self._spread_s2 * (reading.frequencies_hz - self._nominal_hz) * slopes
        while self._clips_s and self._clips_s[0][1] < time_s - self.reach_s:
            self._clips_s.popleft()
        if self._clips_s and self._clips_s[0][0] <= time_s + self.reach_s:
            reading.flags = ("clipped",)
        return reading, float(weights @ rows[:, -1].real)

    def _against_reference(self, received: Complexes, reference: Complexes, reading: Reading) -> Complexes:
        sizes = np.abs(reference)
        means = sizes.mean(axis=0)
        strongest = np.array(
            [np.fmax.reduce(means[self._columns[1] == column]) for column in self._columns[1]]
        )
        sending = (sizes.std(axis=0) < STEADY_REFERENCE * means) & (means > FAINT_REFERENCE * strongest)
        turns = np.angle((reference[1:] * reference[:-1].conj()).sum(axis=0)) / (2 * np.pi)
        reading.frequencies_hz = self._nominal_hz + np.where(sending, turns, 0) * self._rate_hz
        ppm = np.full(received.shape, complex(np.nan, np.nan))
        np.divide(1e6 * received, reference, out=ppm, where=sending & (sizes > 0))
        return ppm


def _low_pass(places: Floats) -> Floats:
    """Weights at places from -1 to 1, trimmed so that they pass a parabola unchanged."""
    fade = i0(KAISER_BETA * np.sqrt(np.maximum(1 - places**2, 0))) - 1
    weights = np.sinc(CUTOFF_SHARE * FILTER_OUTPUTS * places) * fade
    weights /= weights.sum()
    powers = places ** np.arange(3)[:, None]
    trim = np.linalg.solve((powers * fade) @ powers.T, [1, 0, 0] - powers @ weights)
    trimmed: Floats = weights + fade * (trim @ powers)
    return trimmed


def _bridged(ppm: Complexes, size: int) -> tuple[Complexes, Floats]:
    """Without its sferics; and their size at each instant."""
    parts = np.ascontiguousarray(ppm).view(float)
    known = np.nan_to_num(parts)
    # End to end, all parts take one call, which is far quicker than a call each.
    padded = np.vstack([known[: size // 2][::-1], known, known[::-1][: size // 2]]).T
    medians = median_filter(padded.ravel(), size).reshape(padded.shape)[:, size // 2 : -(size // 2)]
    smooth = np.ascontiguousarray(medians.T).view(complex)
    misses = np.abs(known.view(complex) - smooth)
    steps = np.median(np.abs(np.diff(known.view(complex), axis=0)), axis=0)
    spikes = misses > SPIKE_STEPS * steps + 0.1
    near = spikes | np.roll(spikes, 1, axis=0) | np.roll(spikes, -1, axis=0)
    return np.where(near & np.isfinite(ppm), smooth, ppm), (misses * spikes).max(axis=1)
