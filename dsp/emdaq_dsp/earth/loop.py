"""How a polygonal loop couples to its receiver, through the air and through the ground.

The loop's moment points down (+z), whichever way its corners run. Fields are in T/A for one turn.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from emdaq_dsp.constants import MU0
from emdaq_dsp.earth.hankel import hankel_weights, wavenumber_grid
from emdaq_dsp.earth.transmitter import MAX_COINCIDENT_CORNERS, Geometry
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Floats

Component = Literal["x", "y", "z"]

WIRE_RADIUS_M = 2e-3
HIGHEST_RHO_OHM_M = 1e5
HIGHEST_WAVENUMBER_PER_M = 100.0
SOURCE_NODES = np.polynomial.legendre.leggauss(64)
RECEIVER_NODES = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True, eq=False)
class Coupling:
    """The weights that give a loop's field at its receiver, and the primary field, in T/A."""

    wavenumbers_per_m: Floats
    weights: Floats
    """The ground's field is the reflection coefficient at the wavenumbers, times these."""
    primary: float


def couple(geometry: Geometry, component: Component, latest_s: float) -> Coupling:
    """Integrates along the loop's wire, to give the coupling to one component of the receiver.

    For the z component, with R the horizontal distance from the receiver to a piece dl of the wire, p the
    outward distance to that side's line, and h the sum of the loop's and the receiver's heights, in metres:

        Bz / I = mu0 / (4 pi) * integral of p / R * (integral of r(k) exp(-k h) k J1(k R) dk) dl

    r is `layers.reflection`. For a circle this is the reflected term of Steuer (2008, eq. 2.26). `latest_s`
    is the latest time of interest, which sets the lowest wavenumber.
    """
    _check(geometry, component)
    corners = np.array([complex(*corner) for corner in geometry.loop_corners_m])
    if (corners.conj() @ np.roll(corners, -1)).imag < 0:
        corners = corners[::-1]
    sides = np.roll(corners, -1) - corners
    corners, sides = corners[sides != 0], sides[sides != 0]
    tangents = (sides / abs(sides))[:, None]
    if geometry.coincident:
        nodes, shares = RECEIVER_NODES
        receivers = (corners[:, None] + sides[:, None] * (nodes + 1) / 2).reshape(-1, 1, 1)
        receiver_steps = (sides[:, None] * shares / 2).reshape(-1, 1, 1) / geometry.loop_area_m2
    else:
        receivers = np.full((1, 1, 1), complex(*geometry.receiver_offset_m))

    # Axes: receiver, side, node. Nodes crowd where the wire passes the receiver.
    local = (corners[:, None] - receivers) / tangents
    nearest_m = np.hypot(local.imag, WIRE_RADIUS_M)
    begin, end = (np.arcsinh((local.real + along) / nearest_m) for along in (0, abs(sides)[:, None]))
    nodes, shares = SOURCE_NODES
    stretch = begin + (end - begin) * (nodes + 1) / 2
    along_m, outward_m = nearest_m * np.sinh(stretch), -local.imag
    steps = MU0 / (4 * np.pi) * nearest_m * np.cosh(stretch) * (end - begin) * shares / 2
    distances_m = np.maximum(np.hypot(along_m, outward_m), 1e-6)
    below_loop_m = geometry.loop_height_m - geometry.receiver_height_m
    slant_m = np.sqrt(along_m**2 + nearest_m**2 + below_loop_m**2)

    if geometry.coincident:
        # Neumann's double integral. By parts its J0 becomes J1, which does not cancel at late times.
        turned = receiver_steps / tangents
        factors = steps * along_m * (turned.real * along_m - turned.imag * outward_m) / distances_m
        primary = steps * turned.real / slant_m
    elif component == "z":
        factors = steps * outward_m / distances_m
        primary = steps * outward_m / slant_m**3
    else:
        normals = tangents.imag if component == "x" else -tangents.real
        factors = -steps * normals
        primary = steps * normals * below_loop_m / slant_m**3

    height_m = geometry.loop_height_m + geometry.receiver_height_m
    highest = min(HIGHEST_WAVENUMBER_PER_M, 500 / distances_m.min(), 200 / max(height_m, WIRE_RADIUS_M))
    lowest = min(0.2 * np.sqrt(MU0 / (HIGHEST_RHO_OHM_M * latest_s)), 0.01 / (distances_m.max() + height_m))
    grid = wavenumber_grid(lowest, highest)
    weights = hankel_weights(
        grid, 1 if component == "z" else 0, distances_m.ravel(), factors.ravel(), height_m
    )
    return Coupling(grid, weights, float(primary.sum()))


def _check(geometry: Geometry, component: Component) -> None:
    if len(geometry.loop_corners_m) < 3 or not geometry.loop_area_m2 > 0:
        raise InputError("the loop encloses no area: give three or more corners, in turn around it")
    if not (geometry.loop_height_m >= 0 and geometry.receiver_height_m >= 0):
        raise InputError("the loop or the receiver is below the ground: give heights of 0 or more")
    if component not in ("x", "y", "z"):
        raise InputError(f"there is no component {component!r}: give x, y or z")
    if geometry.coincident and len(geometry.loop_corners_m) > MAX_COINCIDENT_CORNERS:
        raise InputError(f"the coincident loop has too many corners: give at most {MAX_COINCIDENT_CORNERS}")
    if geometry.coincident and component != "z":
        raise InputError(f"a coincident loop has no {component} component: give z")
