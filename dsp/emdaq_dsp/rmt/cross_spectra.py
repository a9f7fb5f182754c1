"""Stacks the channels' cross-spectra, with less weight on the windows that sferics disturb."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from emdaq_dsp.clipping import clipped_samples
from emdaq_dsp.stream import Block, Complexes, Floats

GROUP_WINDOWS = 24
"""Each window's noise is judged against the median of this many."""
PART_BINS = 160
"""Sferics are strongest at low frequencies, so each part of the band weighs its windows by itself."""
DISTURBED = 1.6
VARIANCE_FACTOR = 2.11
"""A ratio of sums over a line's bins has this times the noise in a bin, over signal and window count."""


class CrossSpectra:
    """Accumulates the cross-spectra of all channels.

    Hann windows that overlap by half, laid from the start of each unbroken stretch.
    """

    def __init__(
        self, rate_hz: float, columns: list[int], band_hz: tuple[float, float], bin_hz: float
    ) -> None:
        self.size = 2 * fft.prev_fast_len(max(math.floor(rate_hz / bin_hz / 2), 8), real=True)
        self.bin_hz = rate_hz / self.size
        self._bins = slice(math.ceil(band_hz[0] / self.bin_hz), math.floor(band_hz[1] / self.bin_hz) + 1)
        self.frequencies_hz: Floats = np.arange(self._bins.start, self._bins.stop) * self.bin_hz
        taper = np.sin(np.pi * np.arange(self.size) / self.size) ** 2
        self._taper = (taper * math.sqrt(2 / rate_hz / (taper @ taper))).astype(np.float32)
        self._columns = columns
        self._held = np.empty((len(columns), self.size), np.float32)
        self._held_count = 0
        self._tapered = np.empty((4, *self._held.shape), np.float32)  # the FFT does four at the cost of two
        self._tapered_count = 0
        self._end = 0
        bin_count = len(self.frequencies_hz)
        self._starts = np.linspace(0, bin_count, max(bin_count // PART_BINS, 1), endpoint=False).astype(int)
        self._lengths = np.diff(self._starts, append=bin_count)
        self._group: list[tuple[NDArray[np.complex64], Floats]] = []
        """Each window's spectra, and the level of each channel in each part."""
        self._sum = np.zeros((len(self.frequencies_hz), len(columns), len(columns)), complex)
        self._weight = np.zeros(len(self.frequencies_hz))
        self.count = 0
        self.spoiled = 0
        """Windows left out for a clipped or missing sample."""

    def feed(self, block: Block) -> None:
        if block.start != self._end:
            self._held_count = 0
        self._end = block.end
        clipped = clipped_samples(block)
        scales = np.array(block.format.scale, np.float32)[self._columns, None]
        taken, half = 0, self.size // 2
        while taken < len(block.samples):
            part = slice(taken, taken + self.size - self._held_count)
            samples = block.samples[part]
            into = self._held[:, self._held_count : self._held_count + len(samples)]
            np.multiply(np.ascontiguousarray(samples.T)[self._columns], scales, out=into, casting="unsafe")
            if clipped is not None:
                into[clipped[part, self._columns].T] = np.nan
            taken += len(samples)
            self._held_count += len(samples)
            if self._held_count == self.size:
                self._add_window()
                for row in self._held:  # NumPy would copy all rows twice, as their spans overlap
                    row[:half] = row[half:]
                self._held_count = half

    def _add_window(self) -> None:
        with np.errstate(invalid="ignore"):
            np.multiply(self._held, self._taper, out=self._tapered[self._tapered_count])
        self._tapered_count += 1
        if self._tapered_count == len(self._tapered):
            self.catch_up()

    def catch_up(self) -> None:
        """Bring the counts and the mean up to the last whole window."""
        waiting, self._tapered_count = self._tapered[: self._tapered_count], 0
        for spectra in fft.rfft(waiting)[..., self._bins] if len(waiting) else ():
            self._add_spectra(spectra)

    def _add_spectra(self, spectra: NDArray[np.complex64]) -> None:
        if not np.isfinite(spectra[:, 0]).all():
            self.spoiled += 1
            return
        # The mean of the logarithm follows the floor, and hardly feels the stations.
        logs = 2 * np.log(np.abs(spectra) + 1e-18)
        self._group.append((spectra.copy(), np.add.reduceat(logs, self._starts, axis=1) / self._lengths))
        self.count += 1
        if len(self._group) == 2 * GROUP_WINDOWS:  # so that the last group is never short
            total, weight = self._weighted_sum(self._group[:GROUP_WINDOWS])
            self._sum += total
            self._weight += weight
            del self._group[:GROUP_WINDOWS]

    def mean(self) -> Complexes:
        """One-sided densities, shape (frequencies, channels, channels); [i, j] is i times j conjugated."""
        total, weight = self._weighted_sum(self._group)
        mean: Complexes = (self._sum + total) / (self._weight + weight)[:, None, None]
        return mean

    def _weighted_sum(self, group: list[tuple[NDArray[np.complex64], Floats]]) -> tuple[Complexes, Floats]:
        levels = np.array([level for _, level in group])
        raised = np.exp(np.minimum((levels - np.median(levels, axis=0)).max(axis=1), 50))
        weights = np.minimum(DISTURBED / raised, 1)
        roots = np.repeat(np.sqrt(weights, dtype=np.float32), self._lengths, axis=1)
        count = len(self._columns)
        total = np.zeros((count, count, roots.shape[1]), np.complex64)
        for (spectra, _), root in zip(group, roots, strict=True):  # a window at a time stays in the cache
            weighted = spectra * root
            conjugates = weighted.conj()
            for row in range(count):
                total[row, row:] += weighted[row] * conjugates[row:]
        for row in range(count):
            total[row:, row] = total[row, row:].conj()
        return total.transpose(2, 0, 1).astype(complex), np.repeat(weights.sum(axis=0), self._lengths)
