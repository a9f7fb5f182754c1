"""A quick measure of a transmitter's current from its shunt, for switching off. It is not for results."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emdaq_dsp.settings import Channel
from emdaq_dsp.stream import Block, Floats

SHORTEST_WINDOW_S = 0.25
MAX_PICKS = 2000
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_SINE_WITHIN_DECILES = math.sin(0.4 * math.pi)


class MeasuredCurrent(NamedTuple):
    """Two measures of the peak current, which neither an offset nor a few spikes disturb."""

    at_least_a: float
    at_most_a: float


class CurrentMeter:
    """Measures a transmitter's peak current from the samples of its shunt.

    Measures each window of a quarter second, or of one period if that is longer.

    The peak is half the range between two quantiles of the samples: 10 to 90 % for `at_least_a`, and
    2 to 98 % for `at_most_a`. A sine of amplitude A has its 90 % quantile at A sin(0.4 pi).
    """

    def __init__(
        self, shunts: Sequence[Channel], frequency_hz: float, rate_hz: float, start: int, *, sine: bool
    ) -> None:
        """The current leaves through the first shunt, and returns through any second one."""
        self._columns = np.array([shunt.index for shunt in shunts])
        self._weights = np.array([s.scale * (-1) ** n / len(shunts) for n, s in enumerate(shunts)])
        self._length = math.ceil(max(SHORTEST_WINDOW_S, 1 / frequency_hz) * rate_hz)
        # Uneven picks, as every n-th sample could fall on one phase of the current.
        uneven = np.unique((np.arange(MAX_PICKS) * _GOLDEN_RATIO % 1 * self._length).astype(np.int64))
        self._picks = uneven if self._length > MAX_PICKS else np.arange(self._length)
        self._share = _SINE_WITHIN_DECILES if sine else 1.0
        self._start = start
        self._taken: list[Floats] = [np.empty(0)]

    def feed(self, block: Block) -> list[MeasuredCurrent]:
        """A window that lacks any of its samples gives nothing."""
        if (passed := (block.start - self._start) // self._length) > 0:
            self._start, self._taken = self._start + passed * self._length, [np.empty(0)]
        weights = self._weights * np.take(block.format.scale, self._columns)
        measured = []
        while self._start < block.end:
            rows = self._picks + (self._start - block.start)
            rows = rows[(rows >= 0) & (rows < len(block.samples))]
            with np.errstate(invalid="ignore", over="ignore"):
                self._taken.append(block.samples[np.ix_(rows, self._columns)] @ weights)
            if block.end < self._start + self._length:
                break
            current_a = np.concatenate(self._taken)
            self._start, self._taken = self._start + self._length, [np.empty(0)]
            if np.isfinite(current_a).sum() == len(self._picks):
                lowest, low, high, highest = np.quantile(current_a, (0.02, 0.1, 0.9, 0.98)).tolist()
                measured.append(MeasuredCurrent((high - low) / 2 / self._share, (highest - lowest) / 2))
        return measured
