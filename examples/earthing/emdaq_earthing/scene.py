"""A simulated site: two hemisphere electrodes in uniform ground, with noise and mains."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from emdaq_simulators.scenes.simple import SimpleScene
from emdaq_simulators.world import World

RESISTIVITY_OHM_M = 100.0
RADIUS_M = 0.5
FAR_M = 50.0  # to the other current electrode
SHUNT_OHM = 10.0

SYSTEM = {
    "settings": {
        "method": "earthing",
        "reading_s": 0.5,
        "channels": {"voltage": {"index": 0}, "current": {"index": 1, "scale": 1 / SHUNT_OHM}},
    },
    "procedure": {"distances_m": [5.0, 20.0, 30.9, 45.0], "current_a": 0.05},
}


def resistance_ohm(distance_m: float) -> float:
    """At 61.8 % of the way to the far electrode, this is the true resistance: the first term alone."""
    terms = 1 / RADIUS_M - 1 / FAR_M - 1 / distance_m + 1 / (FAR_M - distance_m)
    return RESISTIVITY_OHM_M / (2 * np.pi) * terms


class Site:
    def __init__(self) -> None:
        self._distance_m = RADIUS_M
        self._random = np.random.default_rng(0)

    def move_probe(self, values: Mapping[str, float]) -> None:
        self._distance_m = values["distance_m"]

    def volts(self, times_s: NDArray[np.float64], current_a: NDArray[np.float64]) -> NDArray[np.float64]:
        mains_v = 0.5 * np.sin(2 * np.pi * 50 * times_s)
        probe_v = resistance_ohm(self._distance_m) * current_a + mains_v
        noise_v = self._random.normal(0, 0.002, (len(times_s), 2))
        return np.column_stack([probe_v, SHUNT_OHM * current_a]) + noise_v


def build(world: World) -> SimpleScene:
    site = Site()
    return SimpleScene(
        world, system=SYSTEM, volts=site.volts, rate_hz=2000.0, source=True, on_prompt=site.move_probe
    )
