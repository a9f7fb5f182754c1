"""Magnetic fields of a direct current in cables and in a uniform half-space.

Points are (x, y, z) in metres, right-handed with z down from the surface. Fields are in nT per ampere.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from emdaq_dsp.mmr.events import Setup
from emdaq_dsp.mmr.settings import Geometry
from emdaq_dsp.stream import Floats

Point = tuple[float, float, float]

CLOSEST_WIRE_M = 0.05
"""Nearer than a fluxgate is large, a cable's field cannot be worked out from the positions."""

_MU0_OVER_4PI_NT_M_PER_A = 100.0


def wire_field(path_m: Sequence[Point], at_m: Point) -> Floats:
    """The magnetic field in nT/A of a current along straight segments, from first point to last.

    With a and b the vectors in metres from the sensor to a segment's start and end, each segment gives

        B / I = mu0 / (4 pi) * (a x b) (|a| + |b|) / (|a| |b| (|a| |b| + a . b))

    Its size equals mu0 / (4 pi r) (sin a2 - sin a1) (Fielitz 2010, eq. 4.7), but this form also holds in line
    with the segment. The result is NaN within CLOSEST_WIRE_M of the wire.
    """
    field = np.zeros(3)
    for start, end in pairwise(np.subtract(path_m, at_m, dtype=float)):
        along = end - start
        nearest = start + along * (np.clip(-(start @ along) / (along @ along), 0, 1) if along.any() else 0)
        if np.linalg.norm(nearest) < CLOSEST_WIRE_M:
            return np.full(3, np.nan)
        to_start_m, to_end_m = np.linalg.norm(start), np.linalg.norm(end)
        product_m2 = to_start_m * to_end_m
        field += np.cross(start, end) * (to_start_m + to_end_m) / (product_m2 * (product_m2 + start @ end))
    return _MU0_OVER_4PI_NT_M_PER_A * field


def half_space_field(electrode_m: Point, at_m: Point) -> Floats:
    """The magnetic field in nT/A of current that spreads from one electrode into a half-space.

    For an electrode at depth d, and a sensor at depth z and horizontal distance r, all in metres:

        B / I = mu0 / (4 pi r) * (1 - (z + d) / R),  with R^2 = r^2 + (z + d)^2

    The field circles the vertical through the electrode (Fielitz 2010, eq. 4.12). The code uses the equal
    form mu0 r / (4 pi R (R + z + d)), which also holds at r = 0. The cable's field is not included. The
    result is NaN on an electrode at the surface.
    """
    x_m, y_m = at_m[0] - electrode_m[0], at_m[1] - electrode_m[1]
    depths_m = abs(at_m[2]) + electrode_m[2]
    distance_m = np.linalg.norm([x_m, y_m, depths_m])
    if distance_m < CLOSEST_WIRE_M:
        return np.full(3, np.nan)
    return _MU0_OVER_4PI_NT_M_PER_A * np.array([-y_m, x_m, 0.0]) / float(distance_m * (distance_m + depths_m))


def cable_path(geometry: Geometry, setup: Setup) -> list[Point]:
    """The way of the current at normal polarity: up from B, through the transmitter, and down to A."""
    surface = [
        setup.b_m[:2],
        *reversed(geometry.cable_b_via_m),
        geometry.transmitter_m,
        *geometry.cable_a_via_m,
        setup.a_m[:2],
    ]
    return [setup.b_m, *((x_m, y_m, 0.0) for x_m, y_m in surface), setup.a_m]


def expected_fields(geometry: Geometry, setup: Setup, depth_m: float) -> tuple[Floats, Floats]:
    """The cables' field and the half-space's field at this depth in the sensor borehole."""
    at_m = (geometry.borehole_separation_m, 0.0, depth_m)
    half_space = half_space_field(setup.a_m, at_m) - half_space_field(setup.b_m, at_m)
    return wire_field(cable_path(geometry, setup), at_m), half_space
