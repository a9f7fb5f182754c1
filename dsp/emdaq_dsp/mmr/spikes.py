"""Finds sferics and switching spikes in fluxgate records whose mains hum is far larger than they are.

About a second of record is fitted with all that belongs there: drift, slowly changing lines, and the
transmitter's current. Samples that stand out from the fit are left out of it, and take its value.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, median_filter

from emdaq_dsp.mmr.settings import MmrSettings
from emdaq_dsp.stream import Floats

# Six standard deviations, as a multiple of the median misfit.
_THRESHOLD_MEDIANS = 6 * 1.4826
# Below the noise of any fluxgate; keeps the fit's own small errors from counting as spikes.
_SMALLEST_SPIKE_NT = 0.02
_MAINS_HARMONICS = (1, 2, 3, 4, 5, 6, 7, 9, 11, 13)
_ENVELOPE_DEGREE = 3
_MOST_LEFT_OUT = 0.2
_MOST_PASSES = 40


def _orthonormal(columns: NDArray[np.floating[Any]], tolerance: float) -> Floats:
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, strengths > tolerance])


@lru_cache(maxsize=8)
def _line_basis(length: int, cycles_per_sample: tuple[float, ...]) -> Floats:
    envelopes = legvander(np.linspace(-1, 1, length), _ENVELOPE_DEGREE)
    angles = 2 * np.pi * np.outer(np.arange(length), cycles_per_sample)
    carriers = np.column_stack([np.ones(length), np.cos(angles), np.sin(angles)])
    return _orthonormal((carriers[:, :, None] * envelopes[:, None]).reshape(length, -1), 1e-8)


class SpikeRemover:
    """Detects spikes in fluxgate samples, and replaces the samples that they affect."""

    def __init__(self, settings: MmrSettings, rate_hz: float) -> None:
        lines_hz = {settings.frequency_hz, settings.railway_hz}
        lines_hz |= {harmonic * settings.mains_hz for harmonic in _MAINS_HARMONICS}
        self._lines = tuple(sorted(hz / rate_hz for hz in lines_hz if 0 < hz < rate_hz / 2))
        self._periods = [max(2, round(rate_hz / hz)) for hz in (settings.mains_hz, settings.frequency_hz)]
        self.piece_length = min(max(round(rate_hz), 200), 4096)
        """How many samples to clean at a time; up to twice as many will do."""

    def clean(self, fields_nt: Floats, current_a: Floats) -> NDArray[np.int64]:
        """Mend the columns of `fields_nt` in place, and count each one's mended samples. NaN stays NaN."""
        counts = np.zeros(fields_nt.shape[1], np.int64)
        missing = np.isnan(fields_nt) | np.isnan(current_a)[:, None]
        usable = np.flatnonzero(missing.mean(axis=0) < _MOST_LEFT_OUT)
        if not len(usable):
            return counts
        basis = self._basis(np.nan_to_num(current_a))
        if 2 * basis.shape[1] > len(basis):
            return counts
        # The fit follows the first and last samples closely, which hides a part of any spike there.
        visibility = np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0.05))
        for column in usable:
            counts[column] = self._repair(fields_nt[:, column], missing[:, column], basis, visibility)
        return counts

    def _basis(self, current_a: Floats) -> Floats:
        """The lines, then three columns for the current and its neighbours: a square wave's edges."""
        lines = _line_basis(len(current_a), self._lines)
        padded = np.pad(current_a - lines @ (lines.T @ current_a), 1)
        shifted = np.column_stack([padded[:-2], padded[1:-1], padded[2:]])
        rest = shifted - lines @ (lines.T @ shifted)
        edges = _orthonormal(rest, 1e-6 * float(np.linalg.norm(current_a)))
        return np.hstack([lines, np.zeros((len(lines), 3 - edges.shape[1])), edges])

    def _repair(self, field_nt: Floats, missing: NDArray[np.bool_], basis: Floats, visibility: Floats) -> int:
        ordered = np.sort(field_nt[~missing])
        level_nt = ordered[len(ordered) // 2]
        # A coarse digitiser that flickers between two codes has no spikes.
        steps_nt = np.diff(ordered)
        floor_nt = max(_SMALLEST_SPIKE_NT, 2 * steps_nt.min(where=steps_nt > 0, initial=np.inf))
        left_out = missing.copy()
        for passes_left in range(_MOST_PASSES, -1, -1):
            centred = np.where(left_out, 0, field_nt - level_nt)
            weights = basis.T @ centred
            if left_out.any():
                normal = (1 + 1e-12) * np.eye(len(weights)) - basis[left_out].T @ basis[left_out]
                weights[:] = np.linalg.solve(normal, weights)
            fit = basis @ weights
            misfit = np.where(left_out, 0, np.abs(centred - fit) / visibility)
            # The current beyond the piece is unknown, so an edge of a square wave at either end is no spike.
            misfit[[0, -1]] -= np.minimum(misfit[[0, -1]], np.ptp(basis[:, -3:] @ weights[-3:]))
            found = self._outliers(misfit, floor_nt)
            if not passes_left or not found.any() or (left_out | found).mean() > _MOST_LEFT_OUT:
                break
            left_out |= found
        spikes = left_out & ~missing
        field_nt[spikes] = fit[spikes] + level_nt
        return int(spikes.sum())

    def _outliers(self, misfit: Floats, floor_nt: float) -> NDArray[np.bool_]:
        typical = np.partition(misfit, len(misfit) // 2)[len(misfit) // 2]
        found: NDArray[np.bool_] = misfit > max(_THRESHOLD_MEDIANS * typical, floor_nt)
        if not found.any():
            return found
        # Where the fit is poor for a while, as under strong and wandering hum, a spike must be larger.
        found &= misfit > _THRESHOLD_MEDIANS * median_filter(misfit, len(misfit) // 20 | 1)
        # What recurs a period of the mains or of the current before and after is part of that wave.
        around = maximum_filter1d(misfit, 3)
        for period in self._periods:
            if 2 * period < len(misfit):
                echo = np.full_like(misfit, np.inf)
                echo[period:] = around[:-period]
                echo[:-period] = np.minimum(echo[:-period], around[period:])
                found &= misfit > 1.3 * echo
        # A large spike bends the whole fit, so the largest go first.
        found &= misfit > 0.6 * misfit.max(where=found, initial=0)
        return found
