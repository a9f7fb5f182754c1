"""Responses of pairs of small coils over layers, in ppm of the primary field, for many earths at once."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.special import j0, j1

from emdaq_dsp.earth.layers import Layers, reflection_with_derivatives
from emdaq_dsp.stream import Complexes, Floats

Orientation = Literal["hcp", "vcp", "vcx"]
"""Horizontal coplanar, vertical coplanar or vertical coaxial."""

LOWEST_SEPARATIONS = 0.25
"""The least height, in coil separations."""
LOW_SEPARATIONS = 2.0
"""Below this height the Bessel functions swing within the integral, and it needs closer nodes."""


def bessel_kernel(geometry: Orientation, argument: Floats) -> Floats:
    """The factor K(x) of a coil orientation, with the sign that makes conductive ground positive.

    K is J0(x) for "hcp", J1(x) / x for "vcp", and (J0(x) - J1(x) / x) / 2 for "vcx".
    """
    coplanar, upright = j0(argument), j1(argument) / argument
    kernels: dict[str, Floats] = {"hcp": coplanar, "vcp": upright, "vcx": (coplanar - upright) / 2}
    return kernels[geometry]


class CoilPairForward:
    """Computes the responses of coil pairs over layered earths, with their Jacobians.

        Z = -1e6 s^3 * integral of r(k) k^2 exp(-2 k h) K(k s) dk      in ppm

    s is the separation and h the height in metres, r is `layers.reflection`, and K is `bessel_kernel`. The
    integral uses the trapezoidal rule in log k, on nodes scaled to each height. Source: Steuer (2008, eqs.
    2.32 to 2.35), with the sign of the coplanar pairs reversed.
    """

    def __init__(
        self, frequency_hz: Floats, separation_m: Floats, geometry: Sequence[Orientation], height_m: Floats
    ) -> None:
        """`frequency_hz` is (soundings, pairs)."""
        step, least = (0.55, 2e-3) if height_m.min() >= LOW_SEPARATIONS * separation_m.max() else (0.12, 2e-4)
        nodes = np.exp(np.arange(np.log(20), np.log(least), -step))
        self._s = 2j * np.pi * frequency_hz
        self._wavenumbers_per_m = nodes / (2 * height_m[:, None, None])
        arguments = self._wavenumbers_per_m * separation_m[:, None]
        kernels = np.stack([bessel_kernel(kind, arguments[:, at]) for at, kind in enumerate(geometry)], 1)
        self._weights = -1e6 * step * np.exp(-nodes) * arguments**3 * kernels

    def response_with_jacobian(self, earth: Layers, rows: np.ndarray) -> tuple[Complexes, Complexes]:
        """For an earth under each of these soundings: (rows, pairs) and (rows, pairs, parameters)."""
        values, slopes = reflection_with_derivatives(earth, self._s[rows], self._wavenumbers_per_m[rows])
        weights = self._weights[rows].astype(complex)
        return (values * weights).sum(-1), (np.moveaxis(slopes, 0, -2) @ weights[..., None])[..., 0]
