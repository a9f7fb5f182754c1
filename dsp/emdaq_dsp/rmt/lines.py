"""Finds spectral lines above the noise floor. A carrier and its sidebands count as one line."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainccinv, gammaincinv

from emdaq_dsp.stream import Complexes, Floats

FLOOR_SPAN_HZ = 12e3
FLOOR_QUANTILE = 0.3
"""Low enough to find the floor where stations take up half of the band."""
BY_CHANCE = 1e-8
CORE_HZ = 200.0
"""Either side of an MSK station of 200 bit/s."""
KEYING_HZ = 450.0
"""Two tones this close that come from one direction are one station."""
SIDEBAND_HZ = 7e3
CARRIER_BINS = 0.8
"""A bare carrier's standard width under the window is 0.58 bins."""
MAX_LINES = 200
PURITY = 300
"""A station's flanks are used only where they are this much stronger than its neighbours' skirts."""


@dataclass(frozen=True, eq=False)
class Line:
    """A spectral line above the noise floor, with the frequency bins that belong to it."""

    frequency_hz: float
    snr: float
    bins: NDArray[np.int_]
    share: float
    """Of the line's power, that lies in these bins."""


def noise_floor(power: Floats, bin_hz: float, window_count: int) -> Floats:
    """The mean of the noise under each bin of each column."""
    parts = np.array_split(np.arange(len(power)), max(round(len(power) / max(FLOOR_SPAN_HZ / bin_hz, 48)), 1))
    alike = (power[np.array(list(group))] for _, group in itertools.groupby(parts, len))
    low = np.concatenate([np.quantile(group, FLOOR_QUANTILE, axis=1) for group in alike])
    logs = np.log(low * window_count / gammaincinv(window_count, FLOOR_QUANTILE) + 1e-60)
    middles = [(part[0] + part[-1]) / 2 for part in parts]
    floor: Floats = np.exp([np.interp(np.arange(len(power)), middles, column) for column in logs.T]).T
    return floor


def find_lines(
    frequencies_hz: Floats, cross: Complexes, floor: Floats, window_count: int, min_snr: float
) -> list[Line]:
    """`cross` is that of one field's components, and `floor` that of their sum. By rising frequency."""
    bin_hz = float(frequencies_hz[1] - frequencies_hz[0])
    core_hz = max(CORE_HZ, 2.5 * bin_hz)
    power = np.einsum("fcc->f", cross.real)
    snr, excess = power / floor, np.maximum(power - floor, 0)
    threshold = max(min_snr, gammainccinv(window_count, BY_CHANCE) / window_count)
    peaks = np.flatnonzero((snr > threshold) & (power >= maximum_filter1d(power, 3)))
    generous = maximum_filter1d(excess, 3)
    explained = np.zeros(len(power))
    spill = np.zeros(len(power))
    found: list[tuple[float, int]] = []
    reach_hz, keying_hz = max(SIDEBAND_HZ, core_hz), max(KEYING_HZ, core_hz)
    for peak in peaks[np.argsort(-excess[peaks], kind="stable")].tolist():
        peak_hz = float(frequencies_hz[peak])
        others = [(abs(peak_hz - hz), at) for hz, at in found if abs(peak_hz - hz) < reach_hz]
        if any(hz < core_hz for hz, _ in others):
            continue
        apart_hz = [(hz, _alike(cross[peak], cross[at])) for hz, at in others]
        if any(alike and hz < keying_hz for hz, alike in apart_hz):
            continue
        kin = any(alike and hz < SIDEBAND_HZ for hz, alike in apart_hz)
        if excess[peak] < explained[peak] and (kin or not _polarised(cross[peak])):
            continue
        middle_hz, width_hz = _centroid(frequencies_hz, excess, peak, core_hz)
        found.append((middle_hz, peak))
        if len(found) == MAX_LINES:
            break
        # Modulation spreads evenly to both sides; that of a keyed station also falls off steeply.
        near = slice(*np.searchsorted(frequencies_hz, [middle_hz - SIDEBAND_HZ, middle_hz + SIDEBAND_HZ]))
        offsets_hz = frequencies_hz[near] - middle_hz
        mirrored = np.interp(middle_hz - offsets_hz, frequencies_hz, generous, left=np.inf, right=np.inf)
        keyed = width_hz > CARRIER_BINS * bin_hz and bin_hz < CORE_HZ / 2
        most = (core_hz / np.maximum(np.abs(offsets_hz), core_hz)) ** 3 if keyed else 1.0
        explained[near] += np.minimum(4 * mirrored + 4 * floor[near], 0.5 * excess[peak] * most)
        spill[near] += np.minimum(mirrored, excess[peak] * most) * (np.abs(offsets_hz) > core_hz)
    return _with_bins(sorted(found), frequencies_hz, snr, excess > PURITY * spill, core_hz)


def _alike(first: Complexes, second: Complexes) -> bool:
    """Whether two cross-spectral matrices show the same polarisation, to about 20 degrees."""
    return bool(
        np.vdot(first, second).real ** 2 > 0.77 * (np.vdot(first, first) * np.vdot(second, second)).real
    )


def _polarised(cross: Complexes) -> bool:
    return bool(np.linalg.norm(cross) > 0.95 * np.trace(cross).real)


def _centroid(frequencies_hz: Floats, excess: Floats, peak: int, core_hz: float) -> tuple[float, float]:
    middle_hz = float(frequencies_hz[peak])
    for _ in range(2):
        near = slice(*frequencies_hz.searchsorted([middle_hz - core_hz, middle_hz + core_hz]))
        middle_hz = float(frequencies_hz[near] @ excess[near] / excess[near].sum())
    # Sidebands inside the core are weak, and must not make a carrier look keyed.
    strong = np.where(excess[near] > 0.05 * excess[near].max(), excess[near], 0)
    return middle_hz, float(np.sqrt((frequencies_hz[near] - middle_hz) ** 2 @ strong / strong.sum()))


def _with_bins(
    found: list[tuple[float, int]],
    frequencies_hz: Floats,
    snr: Floats,
    pure: NDArray[np.bool_],
    core_hz: float,
) -> list[Line]:
    lines = []
    middles_hz = [-np.inf, *(hz for hz, _ in found), np.inf]
    for (hz, peak), below_hz, above_hz in zip(found, middles_hz, middles_hz[2:], strict=False):
        low_hz, high_hz = max(hz - core_hz, (hz + below_hz) / 2), min(hz + core_hz, (hz + above_hz) / 2)
        bins = np.arange(*np.searchsorted(frequencies_hz, [low_hz, high_hz]))
        wanted = np.where(pure[bins], max(2, snr[peak] / 300), snr[peak] / 2)
        used = np.array(sorted({*bins[snr[bins] > wanted].tolist(), peak}))
        share = (snr[used] - 1).sum() / np.maximum(snr[list({*bins.tolist(), peak})] - 1, 0).sum()
        lines.append(Line(hz, float(snr[peak]), used, float(share)))
    return lines
