"""A layered earth and its TE recursion, which loops, plane waves and pairs of coils all share.

`s` is the Laplace variable in 1/s: iw for a frequency. Results have the shape (*batch, s, wavenumber).
Derivatives put one more axis in front: each log resistivity from the top, then each log thickness.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from emdaq_dsp.constants import MU0
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Complexes, Floats

_TABLE_SIZE = 8192
_PHASE_TABLE = np.exp(-2j * np.pi * np.arange(_TABLE_SIZE) / _TABLE_SIZE)
_MAX_EXPONENT = 200.0


@dataclass(frozen=True, eq=False, init=False)
class Layers:
    """A layered earth: resistivities and thicknesses, from the top down along the last axis.

    Any axes before the last are a batch of earths.
    """

    rho_ohm_m: Floats
    thickness_m: Floats
    """Of all but the last layer. A batch may share one set."""

    def __init__(self, rho_ohm_m: ArrayLike, thickness_m: ArrayLike = ()) -> None:
        rho, thickness = (np.array(values, float, ndmin=1) for values in (rho_ohm_m, thickness_m))
        if thickness.shape[-1] != rho.shape[-1] - 1:
            raise InputError(
                f"an earth has {rho.shape[-1]} resistivities and {thickness.shape[-1]} thicknesses: "
                "give a thickness for each layer but the last"
            )
        for name, values in (("resistivity", rho), ("thickness", thickness)):
            wrong = values[~(np.isfinite(values) & (values > 0))]
            if wrong.size:
                raise InputError(f"an earth has a {name} of {wrong[0]:g}: give a finite number above 0")
        batch = np.broadcast_shapes(rho.shape[:-1], thickness.shape[:-1])
        for name, values in (("rho_ohm_m", rho), ("thickness_m", thickness)):
            object.__setattr__(self, name, np.broadcast_to(values, (*batch, values.shape[-1])))


def reflection(earth: Layers, s: Complexes, wavenumbers_per_m: Floats) -> Complexes:
    """The TE reflection coefficient at the surface, r = (k - U_1) / (k + U_1).

    For horizontal wavenumber k (1/m), resistivities rho_n (ohm m) and thicknesses h_n (metres), the recursion
    starts in the last layer N with U_N = u_N, and runs upwards:

        u_n = sqrt(k^2 + s mu0 / rho_n),    e_n = exp(-2 u_n h_n)
        U_n = u_n (u_n + U_n+1 - (u_n - U_n+1) e_n) / (u_n + U_n+1 + (u_n - U_n+1) e_n)

    r is 0 over an insulator and -1 over a perfect conductor. Steuer (2008, eqs. 2.36 and 2.37) gives the same
    recursion in terms of reflection coefficients.
    """
    surface, _ = _surface_wavenumber(earth, s, wavenumbers_per_m, derivatives=False)
    return (wavenumbers_per_m - surface) / (wavenumbers_per_m + surface)


def reflection_with_derivatives(
    earth: Layers, s: Complexes, wavenumbers_per_m: Floats
) -> tuple[Complexes, Complexes]:
    """`reflection`, and its derivatives by each log resistivity and log thickness."""
    surface, derivatives = _surface_wavenumber(earth, s, wavenumbers_per_m, derivatives=True)
    total = wavenumbers_per_m + surface
    derivatives *= -2 * wavenumbers_per_m / total**2
    return (wavenumbers_per_m - surface) / total, derivatives


def impedance_with_derivatives(earth: Layers, s: Complexes) -> tuple[Complexes, Complexes]:
    """The impedance of a plane wave in ohms, and its derivatives.

    Z = Ex / Hy = s mu0 / U_1, with U_1 from the recursion of `reflection` at k = 0. There is no wavenumber
    axis.
    """
    surface, derivatives = _surface_wavenumber(earth, s, np.zeros(1), derivatives=True)
    impedance = s * MU0 / surface[..., 0]
    return impedance, -impedance * (derivatives / surface)[..., 0]


def _surface_wavenumber(
    earth: Layers, s: Complexes, wavenumbers_per_m: Floats, derivatives: bool
) -> tuple[Complexes, Complexes]:
    """The vertical wavenumber of the half-space that would reflect as these layers do."""
    rho = np.moveaxis(earth.rho_ohm_m, -1, 0)[..., None, None]
    thickness = np.moveaxis(earth.thickness_m, -1, 0)[..., None, None]
    count = len(rho)
    induction = MU0 * s[..., None] / rho
    squares = (wavenumbers_per_m**2).astype(complex)
    below = _root(squares + induction[-1])
    slopes = np.empty((2 * count - 1 if derivatives else 0, *below.shape), complex)
    passed_up = np.empty_like(slopes[: count - 1])
    if derivatives:
        slopes[count - 1] = -0.5 * induction[-1] / below
    for layer in reversed(range(count - 1)):
        own = _root(squares + induction[layer])
        round_trip = _decay(own, 2 * thickness[layer])
        down, up = own + below, (own - below) * round_trip
        scale = own / (down + up)
        top = scale * (down - up)
        if derivatives:
            gain = 4 * scale * scale
            passed_up[layer] = gain * round_trip
            slopes[count + layer] = gain * down * up * thickness[layer]
            by_log_own = top - below * passed_up[layer] + slopes[count + layer]
            slopes[layer] = by_log_own * (-0.5 * induction[layer]) / (own * own)
        below = top
    if derivatives:
        for layer in range(1, count - 1):
            passed_up[layer] *= passed_up[layer - 1]
        slopes[1:count] *= passed_up
        slopes[count + 1 :] *= passed_up[:-1]
    return below, slopes


def _root(z: Complexes) -> Complexes:
    """The square root, in place, of values off the negative real axis. numpy's takes ten times as long."""
    z.real += np.abs(z)
    z *= np.sqrt(0.5 / z.real)
    return z


def _decay(z: Complexes, length: Floats) -> Complexes:
    """exp(-z length) to rounding, from a table of angles and a short series: numpy's is not vectorised."""
    angle = z.imag * (length * (_TABLE_SIZE / (2 * np.pi)))
    table_index = np.rint(angle)
    angle -= table_index
    angle *= -2 * np.pi / _TABLE_SIZE
    size = np.exp(np.maximum(z.real * -length, -_MAX_EXPONENT))  # subnormal numbers are slow
    square = angle * angle
    rest = np.empty(z.shape, complex)
    np.multiply(size, 1 - square * (0.5 - square / 24), out=rest.real)
    np.multiply(size * angle, 1 - square / 6, out=rest.imag)
    rest *= _PHASE_TABLE.take(table_index.astype(np.int64) & (_TABLE_SIZE - 1))
    return rest
