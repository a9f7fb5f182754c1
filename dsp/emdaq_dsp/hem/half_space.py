"""The response of a coil pair over a half-space, and its inversion for resistivity and distance."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.interpolate import NdBSpline, make_interp_spline

from emdaq_dsp.constants import MU0
from emdaq_dsp.earth.coil_pairs import Orientation, bessel_kernel
from emdaq_dsp.stream import Complexes, Floats

LIGHT_M_PER_S = 299_792_458.0
LOG_RHO = np.linspace(math.log(1e-3), math.log(1e6), 84)
DISTANCES = (0.6, 400.0)
"""The nearest and furthest half-space, in coil separations."""
NEWTON_STEPS = 7
MATCH = 1e-4
_LOG_STEP = 0.1
_DISTANCE_COUNT = 64
_DIFFERENCE_STEP = 1e-6
_DIFFERENCE_STEPS = _DIFFERENCE_STEP * np.eye(3)[1:, :, None]

Numbers = NDArray[np.int_]


@dataclass(frozen=True)
class Pair:
    """A transmitter and receiver coil, with their frequency, separation and orientation."""

    frequency_hz: float
    separation_m: float
    geometry: Orientation
    relative_permittivity: float | None = None
    """None leaves displacement currents out. With them, only the horizontal pair's response is complete."""

    def ppm(self, rho_ohm_m: Floats, heights_m: Floats) -> Complexes:
        """The secondary field in ppm of the primary field, with shape (resistivities, heights).

        For height h and separation s in metres, and horizontal wavenumber k:

            Z = 1e6 s^3 * integral of R k^3 / u0 * exp(-2 u0 h) K(k s) dk,    R = (u1 - u0) / (u1 + u0)
            u0^2 = k^2 - (omega / c)^2,    u1^2 = k^2 - eps_r (omega / c)^2 + i omega mu0 / rho

        K is `bessel_kernel`. Without displacement currents, omega / c is taken as 0. Source: Steuer (2008,
        eqs. 2.32 to 2.37 and 2.44), with signs changed so that conductive ground is positive for every pair.
        The code integrates over u0, which avoids the pole at u0 = 0.
        """
        omega = 2 * math.pi * self.frequency_hz
        real = np.exp(np.arange(math.log(1e-7), math.log(30), _LOG_STEP)) / self.separation_m
        vertical, steps, air = real.astype(complex), (real * _LOG_STEP).astype(complex), 0.0
        if self.relative_permittivity:
            air = omega / LIGHT_M_PER_S
            nodes, shares = leggauss(24)
            vertical = np.append(vertical, 0.5j * air * (nodes + 1))
            steps = np.append(steps, -0.5j * air * shares)
        radial = np.sqrt((vertical**2).real + air**2)
        extra = 1j * omega * MU0 / rho_ohm_m[:, None] - ((self.relative_permittivity or 1) - 1) * air**2
        reflected = extra / (np.sqrt(vertical**2 + extra) + vertical) ** 2
        weights = steps * radial**2 * bessel_kernel(self.geometry, radial * self.separation_m)
        ppm: Complexes = (reflected * weights) @ np.exp(-2 * np.outer(vertical, heights_m))
        return 1e6 * self.separation_m**3 * ppm


@functools.lru_cache(64)
def _table(pair: Pair) -> tuple[Floats, Complexes]:
    """Log distances, and the log response at each of LOG_RHO and those."""
    nearest = DISTANCES[0] if pair.geometry == "vcp" else 1.2  # the others change sign closer in
    log_m = np.log(pair.separation_m * np.geomspace(nearest, DISTANCES[1], _DISTANCE_COUNT))
    ppm = pair.ppm(np.exp(LOG_RHO), np.exp(log_m))
    return log_m, np.log(np.abs(ppm)) + 1j * np.unwrap(np.unwrap(np.angle(ppm), axis=1), axis=0)


class HalfSpaces:
    """Finds the half-space that explains a coil pair's response, from a table of `Pair.ppm`.

    It solves ln Z(rho, D) = ln(measured) for the resistivity rho (ohm m) and the distance D (metres), by
    Newton's method on a spline over ln rho and ln D. Steuer (2008, 2.4) defines these apparent values. Each
    method takes `pairs`, which gives for each value the number of its coil pair.
    """

    def __init__(self, pairs: Sequence[Pair]) -> None:
        log_m, logs = (np.array(part) for part in zip(*map(_table, pairs), strict=True))
        along = make_interp_spline(LOG_RHO, logs, axis=1)
        across = make_interp_spline(np.linspace(0, 1, _DISTANCE_COUNT), along.c, axis=2)
        knots = (np.arange(len(pairs) + 1) - 0.5, along.t, across.t)
        self._spline = NdBSpline(knots, np.ascontiguousarray(across.c.transpose(2, 1, 0)), (0, 3, 3))
        self._nearest, self._furthest = log_m[:, 0], log_m[:, -1]
        # Far from the coils, phase depends on rho over distance squared alone, and size falls as its cube.
        numbers = np.arange(len(pairs))
        usual = (log_m < np.log([[5 * pair.separation_m] for pair in pairs])).sum(axis=1)
        self._usual_log_m, usual_logs = log_m[numbers, usual], logs[numbers, :, usual]
        self._usual_sizes = usual_logs.real
        self._usual_phases = np.maximum.accumulate(usual_logs.imag, axis=1)

    def ppm(self, pairs: Numbers, rho_ohm_m: Floats, heights_m: Floats) -> Complexes:
        """Beyond the table, the field falls on as the cube of the height."""
        log_m = np.log(heights_m)
        inside = self._inside(pairs, np.log(rho_ohm_m), log_m)
        ppm: Complexes = np.exp(self._logs(pairs, *inside) - 3 * (log_m - inside[1]))
        return ppm

    def from_both(self, pairs: Numbers, ppm: Complexes) -> tuple[Floats, Floats]:
        """Resistivity and distance; NaN where no half-space gives these values."""
        wanted = np.log(ppm)
        log_rho, log_m = self._first_guess(pairs, wanted)
        for steps_left in range(NEWTON_STEPS, -1, -1):
            # The slopes come from two points nearby, as one call for all three costs no more than for one.
            here, *nearby = self._logs(pairs, log_rho + _DIFFERENCE_STEPS[0], log_m + _DIFFERENCE_STEPS[1])
            miss = wanted - here
            if not steps_left or np.abs(miss).max() < MATCH / 100:
                break
            by_rho, by_m = ((logs - here) / _DIFFERENCE_STEP for logs in nearby)
            area = (by_rho.conj() * by_m).imag
            steps = np.array([miss.conj() * by_m, by_rho.conj() * miss]).imag / np.where(area, area, 1)
            log_rho, log_m = self._inside(pairs, *np.add(steps.clip(-1, 1), (log_rho, log_m)))
        found = np.where(np.abs(miss) > MATCH, np.nan, np.exp([log_rho, log_m]))
        return found[0], found[1]

    def from_amplitude(self, pairs: Numbers, amplitude_ppm: Floats, heights_m: Floats) -> Floats:
        """NaN where no resistivity gives this much at this height."""
        wanted, log_m = np.log(amplitude_ppm), np.log(heights_m)
        low, high = np.full(len(wanted), LOG_RHO[0]), np.full(len(wanted), LOG_RHO[-1])
        _, inside = self._inside(pairs, low, log_m)
        for _ in range(20):
            middle = (low + high) / 2
            excess = self._logs(pairs, middle, inside).real - wanted
            low, high = np.where(excess > 0, middle, low), np.where(excess > 0, high, middle)
        return np.where((np.abs(excess) < MATCH) & (inside == log_m), np.exp(middle), np.nan)

    def _first_guess(self, pairs: Numbers, wanted: Complexes) -> tuple[Floats, Floats]:
        log_rho, further = np.empty((2, len(pairs)))
        for pair, (phases, sizes) in enumerate(zip(self._usual_phases, self._usual_sizes, strict=True)):
            own = pairs == pair
            log_rho[own] = np.interp(wanted.imag[own], phases, LOG_RHO)
            further[own] = np.interp(log_rho[own], LOG_RHO, sizes)
        further = (further - wanted.real) / 3
        return self._inside(pairs, log_rho + 2 * further, self._usual_log_m[pairs] + further)

    def _inside(self, pairs: Numbers, log_rho: Floats, log_m: Floats) -> tuple[Floats, Floats]:
        return log_rho.clip(LOG_RHO[0], LOG_RHO[-1]), log_m.clip(self._nearest[pairs], self._furthest[pairs])

    def _logs(self, pairs: Numbers, log_rho: Floats, log_m: Floats) -> Complexes:
        at = np.empty((*log_rho.shape, 3))
        at[..., 0], at[..., 1] = pairs, log_rho
        at[..., 2] = (log_m - self._nearest[pairs]) / (self._furthest - self._nearest)[pairs]
        logs: Complexes = self._spline(at)
        return logs
