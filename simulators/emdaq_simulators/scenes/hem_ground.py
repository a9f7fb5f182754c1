"""A buried valley like Cuxhaven's, and a flight across it. East is measured from its axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emdaq_dsp.earth.coil_pairs import bessel_kernel
from emdaq_dsp.earth.layers import Layers, reflection
from emdaq_dsp.hem.half_space import Pair
from emdaq_dsp.stream import Complexes, Floats

VALLEY_HALF_WIDTH_M = 500.0
CLAY_STEPS = 40
LOG_STEP = 0.2
WOOD_M = (500.0, 750.0)
TREES_M = 12.0

SPEED_M_PER_S = 140 / 3.6
LINE_S, TURN_S, PASS_S, CLIMB_S = 60.0, 10.0, 12.0, 8.5
FIRST_PASS_S = 7.5
"""With climbs far steeper than a helicopter's, this keeps a demo short."""
LINE_SPACING_M = 200.0
LOW_M, HIGH_M = 35.0, 420.0


def earth(clay: Floats) -> Layers:
    """`clay` is 1 on the valley's axis, and fades to 0 at its sides."""
    rho_ohm_m = np.tile([200.0, 50.0, 10.0, 50.0, 10.0], (len(clay), 1))
    rho_ohm_m[:, 2] = 50 * 0.2**clay
    return Layers(rho_ohm_m, (10.0, 30.0, 30.0, 230.0))


def clay_at(east_m: Floats) -> Floats:
    return np.exp(-((east_m / VALLEY_HALF_WIDTH_M) ** 2))


def trees_m(east_m: Floats) -> Floats:
    return np.interp(east_m, (WOOD_M[0] - 20, *WOOD_M, WOOD_M[1] + 20), (0, TREES_M, TREES_M, 0))


class Valley:
    """Computes the HEM response of the buried valley.

    All of the integral but its height is tabulated, for heights from about 20 m up.
    """

    def __init__(self, pairs: Sequence[Pair]) -> None:
        self._per_m = per_m = np.exp(np.arange(np.log(2e-5), 0, LOG_STEP))
        s = 2j * np.pi * np.array([pair.frequency_hz for pair in pairs])
        kernels = [p.separation_m**3 * bessel_kernel(p.geometry, per_m * p.separation_m) for p in pairs]
        reflected = -reflection(earth(np.linspace(0, 1, CLAY_STEPS + 1)), s, per_m)
        self._terms = 1e6 * LOG_STEP * per_m**3 * np.array(kernels) * reflected

    def ppm(self, east_m: Floats, heights_m: Floats) -> Complexes:
        """Shape (places, pairs)."""
        steps = CLAY_STEPS * clay_at(east_m)
        below = np.minimum(steps.astype(int), CLAY_STEPS - 1)
        decays = np.exp(-2 * np.outer(heights_m, self._per_m))[:, :, None]
        lower, upper = ((self._terms[row] @ decays)[:, :, 0] for row in (below, below + 1))
        ppm: Complexes = lower + (steps - below)[:, None] * (upper - lower)
        return ppm


@dataclass(frozen=True)
class FlightPlan:
    """The path of the simulated bird.

    A high pass, then lines east and west, and so on for ever. Times count from the flight's start.
    """

    lines_per_pass: int = 2

    @property
    def _low_s(self) -> float:
        return self.lines_per_pass * (LINE_S + TURN_S) - TURN_S

    def _legs(self, times_s: Floats) -> tuple[Floats, Floats, Floats]:
        """The line that began last, counted from 0; the time since it began; and since the last descent."""
        cycles, into_s = np.divmod(times_s - FIRST_PASS_S - CLIMB_S, self._low_s + PASS_S + 2 * CLIMB_S)
        lines = np.minimum(into_s // (LINE_S + TURN_S), self.lines_per_pass - 1)
        return cycles * self.lines_per_pass + lines, into_s - lines * (LINE_S + TURN_S), into_s

    def line(self, time_s: float) -> str | None:
        (number,), (since_s,), _ = self._legs(np.array([time_s]))
        return f"L{10 * (int(number) + 1)}" if since_s < LINE_S else None

    def place_m(self, times_s: Floats) -> tuple[Floats, Floats, Floats]:
        """East, north and up from the ground."""
        lines, since_s, into_s = self._legs(times_s)
        away_s = np.where((lines + 1) % self.lines_per_pass, TURN_S, PASS_S + 2 * CLIMB_S)
        turned = np.pi * np.maximum(since_s - LINE_S, 0) / away_s
        along_s = np.minimum(since_s, LINE_S) - LINE_S / 2 + away_s / np.pi * np.sin(turned)
        north_m = LINE_SPACING_M * (lines + (1 - np.cos(turned)) / 2)
        up = np.interp(into_s - self._low_s, np.cumsum([0, CLIMB_S, PASS_S, CLIMB_S]), (0, np.pi, np.pi, 0))
        heights_m = LOW_M + (HIGH_M - LOW_M) * (1 - np.cos(up)) / 2 + 3 * np.sin(times_s / 4)
        return (1 - 2 * (lines % 2)) * SPEED_M_PER_S * along_s, north_m, heights_m
