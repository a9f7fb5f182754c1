"""Hankel transforms at many distances, folded into one set of weights on few wavenumbers."""

from typing import Literal

import libdlf
import numpy as np

from emdaq_dsp.stream import Floats

WAVENUMBER_STEP = 0.23
"""In the natural logarithm: ten to a decade."""
STENCIL = 12
FADE = 0.12
"""Of the highest wavenumber. A sharp end would ring at early times."""


def wavenumber_grid(lowest_per_m: float, highest_per_m: float) -> Floats:
    return np.exp(np.arange(np.log(lowest_per_m), np.log(highest_per_m) + WAVENUMBER_STEP, WAVENUMBER_STEP))


def hankel_weights(
    grid_per_m: Floats, order: Literal[0, 1], distances_m: Floats, factors: Floats, height_m: float
) -> Floats:
    """Weights w that turn a sum of Hankel transforms into one dot product:

        w @ f(grid) = sum over j of factor_j * integral of f(k) exp(-k height) k J_order(k distance_j) dk

    k is in 1/m; distances and height are in metres. Each integral of g(k) J(k r) is computed with a digital
    filter, as the sum of g(b_i / r) c_i / r. The filter is Anderson's (1982) of 801 points, from libdlf; it
    reaches the very small k that a late decay needs. f must be smooth in log k. It is taken as zero below the
    grid, and faded out over the grid's last decade.
    """
    base, *filters = libdlf.hankel.anderson_801_1982()
    step = np.log(base[-1] / base[0]) / (len(base) - 1)
    # Distances spaced like the filter share their wavenumbers.
    farthest_m = distances_m.max() * np.exp(STENCIL * step)
    places = np.log(farthest_m / distances_m) / step
    lagged = _spread(places, factors, int(places.max()) + STENCIL)
    weights = np.convolve(lagged * np.exp(step * np.arange(len(lagged))) / farthest_m, filters[order])
    wavenumbers = base[0] / farthest_m * np.exp(step * np.arange(len(weights)))
    weights *= wavenumbers * np.exp(-wavenumbers * height_m - (wavenumbers / (FADE * grid_per_m[-1])) ** 4)
    return _spread(np.log(wavenumbers / grid_per_m[0]) / WAVENUMBER_STEP, weights, len(grid_per_m))


def _spread(places: Floats, weights: Floats, count: int) -> Floats:
    """Move weights from fractional places to the places 0..count-1: Lagrange interpolation, transposed."""
    first = np.floor(places).astype(int) - STENCIL // 2 + 1
    within = places - first
    spread = np.zeros(count)
    for node in range(STENCIL):
        share = weights.copy()
        for other in range(STENCIL):
            if other != node:
                share *= (within - other) / (node - other)
        inside = (first + node >= 0) & (first + node < count)
        spread += np.bincount(first[inside] + node, share[inside], count)
    return spread
