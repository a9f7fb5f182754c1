"""Chooses the neighbouring soundings that are tied to each other, and the strength of each tie."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

from emdaq_dsp.constants import EARTH_RADIUS_M
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.messages import Result
from emdaq_dsp.stream import Floats

NEAREST = 0.01
"""Of the reference distance, so that a repeated sounding is not tied infinitely hard."""


def points_m(results: Sequence[Result]) -> Floats:
    """From the centre of the earth; NaN where there is no position."""
    degrees = np.array([(result.latitude_deg, result.longitude_deg) for result in results], float)
    north, east = np.radians(degrees).reshape(-1, 2).T
    ring = np.cos(north)
    return EARTH_RADIUS_M * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def tie_matrix(results: Sequence[Result], settings: InversionSettings) -> sparse.csr_array:
    """The matrix T of the ties between soundings, such that for one log parameter m

        m' T m = sum over neighbours i, j of ((m_i - m_j) / ln C)^2,    C = 1 + (c - 1) (d / d_ref)^a

    d is their distance in metres; c, d_ref and a are `tie_factor`, `tie_distance_m` and `tie_exponent`.
    Neighbours are consecutive soundings, or those of a Delaunay triangulation. Source of C: Steuer (2008, eq.
    3.24).
    """
    count, points = len(results), points_m(results)
    if settings.constraint == "spatial":
        pairs = _delaunay_pairs(results, points)
    else:
        pairs = np.column_stack([np.arange(count - 1), np.arange(1, count)])
    apart_m = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    known_m = apart_m[apart_m > 0]
    reference_m = settings.tie_distance_m or (np.median(known_m) if len(known_m) else 1.0)
    relative = np.maximum(np.nan_to_num(apart_m / reference_m, nan=1.0), NEAREST)
    tie_weights = 1 / np.log1p((settings.tie_factor - 1) * relative**settings.tie_exponent)
    places = (np.repeat(np.arange(len(pairs)), 2), pairs.ravel())
    differences = sparse.csr_array((np.outer(tie_weights, [1, -1]).ravel(), places), (len(pairs), count))
    return sparse.csr_array(differences.T @ differences)


def _delaunay_pairs(results: Sequence[Result], points: Floats) -> np.ndarray:
    for result, point in zip(results, points, strict=True):
        if np.isnan(point).any():
            raise InputError(
                f"result {result.id} has no position, which spatial constraints need; "
                'set constraint = "lateral" to tie soundings in their order'
            )
    if len(points) < 4 or not np.ptp(points, axis=0).any():
        return np.array(list(itertools.combinations(range(len(points)), 2)), int).reshape(-1, 2)
    centred = points - points.mean(0)
    plane = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    # Joggled, so that repeated points and straight lines are triangulated too.
    triangles = Delaunay(plane, qhull_options="QJ").simplices
    return np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
