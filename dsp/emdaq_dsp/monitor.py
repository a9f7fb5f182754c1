"""The raw trace and spectrum of every channel, for checking the wiring."""

import functools
from collections.abc import Mapping
from typing import Literal

import numpy as np

from emdaq_dsp.history import History
from emdaq_dsp.messages import Number, Preview
from emdaq_dsp.rounding import significant
from emdaq_dsp.stream import Block

MAX_SAMPLES = 32_768
MIN_SAMPLES = 16
SPAN_S = 1.0
POINTS = 240
_hann = functools.lru_cache(8)(np.hanning)


class Monitor(Preview):
    """A preview of every channel's raw trace and spectrum.

    In the digitiser's own values, before any channel's `scale`. Inner lists run over time or frequency.
    """

    kind: Literal["monitor"] = "monitor"
    channels: list[str]
    trace_s: float
    trace_min: list[list[Number]]
    trace_max: list[list[Number]]
    frequency_hz: list[float]
    density: list[list[Number]]
    """Per root hertz: the highest near each frequency."""
    peak_fraction: list[Number]
    """Of the digitiser's range."""


class Scope:
    """Keeps the newest samples without a gap, and builds `Monitor` previews from them."""

    def __init__(self, names: Mapping[int, str]) -> None:
        self._names = names
        self._history = History()
        self._first = 0
        self._last: Block | None = None

    def feed(self, block: Block) -> None:
        if block.start != self._history.end:
            self._first = block.start
        self._history.add(block)
        self._first = max(self._first, block.end - min(MAX_SAMPLES, round(SPAN_S * block.format.rate_hz)))
        self._history.forget_before(self._first)
        self._last = block

    def look(self) -> Monitor | None:
        first, end = self._first, self._history.end
        if self._last is None or end - first < MIN_SAMPLES:
            return None
        stream, count = self._last.format, end - first
        columns = range(stream.channel_count)
        values = np.array([self._history.values(column, first, end) for column in columns])
        values[np.isinf(values)] = np.nan
        starts = np.unique(np.linspace(0, count, POINTS, endpoint=False).astype(int))
        low, high = np.fmin.reduceat(values, starts, axis=1), np.fmax.reduceat(values, starts, axis=1)
        taper = _hann(count)
        values -= values.mean(axis=1, keepdims=True)
        values *= taper
        spectra = np.abs(np.fft.rfft(values))
        bins = np.unique(np.geomspace(1, spectra.shape[1] - 1, POINTS).astype(int))
        densities = np.maximum.reduceat(spectra, bins, axis=1) * np.sqrt(2 / stream.rate_hz / (taper @ taper))
        middles = (bins + np.append(bins[1:], spectra.shape[1]) - 1) / 2
        peaks = np.fmax.reduce(np.fmax(-low, high), axis=1)
        return Monitor(
            channels=[self._names.get(column, f"channel {column}") for column in columns],
            trace_s=count / stream.rate_hz,
            trace_min=significant(low, 7).tolist(),
            trace_max=significant(high, 7).tolist(),
            frequency_hz=significant(middles * stream.rate_hz / count, 5).tolist(),
            density=significant(densities, 3).tolist(),
            peak_fraction=[
                p / abs(top) if top else np.nan for p, top in zip(peaks, stream.full_scale, strict=True)
            ],
        )
