"""Apparent resistivity and depths of every pair of coils."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.constants import MU0
from emdaq_dsp.hem.half_space import HalfSpaces, Pair
from emdaq_dsp.hem.settings import HemSettings
from emdaq_dsp.stream import Complexes, Floats

NOISE_MULTIPLE = 2.0
COIL_FLAGS: tuple[list[str], ...] = ([], ["from_amplitude"], ["below_noise"], ["no_half_space"], ["missing"])


@dataclass(frozen=True, eq=False)
class Apparent:
    """Apparent resistivities and depths, as arrays of shape (samples, coils)."""

    rho_ohm_m: Floats
    depth_m: Floats
    centroid_m: Floats
    flags: NDArray[np.int_]
    """Places in COIL_FLAGS."""


class Transform:
    """Converts ppm to apparent resistivity (ohm m), apparent depth and centroid depth (metres).

        apparent depth = D - h,    centroid depth = apparent depth + sqrt(rho / (pi f mu0)) / 2

    rho and the distance D come from `HalfSpaces`, and h is the measured height. Where only one part of the
    response is above the noise, or no half-space fits both, rho comes from the amplitude at height h, and
    there are no depths. Source: Steuer (2008, eqs. 2.53 and 2.54).
    """

    def __init__(self, settings: HemSettings) -> None:
        permittivity = settings.relative_permittivity if settings.displacement_currents else None
        coils = settings.coils
        self._frequencies_hz = np.array([coil.frequency_hz for coil in coils])
        self._floors_ppm = NOISE_MULTIPLE * np.array([coil.noise_ppm for coil in coils])
        self._ground = HalfSpaces(
            [Pair(coil.frequency_hz, coil.separation_m, coil.geometry, permittivity) for coil in coils]
        )

    def apparent(self, ppm: Complexes, heights_m: Floats) -> Apparent:
        rho, distance = np.full((2, *ppm.shape), np.nan)
        both = np.minimum(ppm.real, ppm.imag) > self._floors_ppm
        if both.any():
            rho[both], distance[both] = self._ground.from_both(both.nonzero()[1], ppm[both])
        heard = np.maximum(ppm.real, ppm.imag) > self._floors_ppm
        rest = heard & np.isnan(rho) & (heights_m > 0)[:, None]
        if rest.any():
            samples, pairs = rest.nonzero()
            # A negative in-phase is magnetic ground or a levelling error, and says nothing of conduction.
            amplitude = np.hypot(np.maximum(ppm.real[rest], 0), np.maximum(ppm.imag[rest], 0))
            rho[rest] = self._ground.from_amplitude(pairs, amplitude, heights_m[samples])
        flags = np.select([~np.isfinite(ppm), ~heard, np.isnan(rho), rest], [4, 2, 3, 1])
        depth = distance - heights_m[:, None]
        skin_m = np.sqrt(rho / (np.pi * MU0 * self._frequencies_hz))
        return Apparent(rho, depth, depth + skin_m / 2, flags)

    def ground_ppm(self, rho_ohm_m: Floats, heights_m: Floats) -> Complexes:
        """Each coil's mean response over these heights; 0 where its resistivity is not known."""
        each = np.ones(len(heights_m), int)
        return np.array(
            [
                self._ground.ppm(pair * each, rho * each, heights_m).mean() if rho > 0 else 0j
                for pair, rho in enumerate(rho_ohm_m)
            ]
        )
