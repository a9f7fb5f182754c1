"""Zero levels from high passes, less the ground's response that remains up there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emdaq_dsp.hem.apparent import Transform
from emdaq_dsp.hem.calibration import Calibrator, steady_mean
from emdaq_dsp.hem.reading import Reading
from emdaq_dsp.stream import Complexes, Floats

MIN_PASS_S = 2.0
MIN_PASS_READINGS = 5
MAX_PASS_S = 60.0
"""A longer pass gives several levels, as the drift goes on."""
LOW_SHARE = 0.4
"""Of `zero_above_m`: below this height the ground's resistivity is read."""
GROUND_READINGS = 600


@dataclass(eq=False)
class Zero:
    """The zero level that was measured during one high pass."""

    time_s: float
    heights_m: Floats
    raw_ppm: Complexes
    noise_ppm: Floats
    ground_ppm: Complexes | None = None
    """In the stored values' own gain. None until the ground nearby has been seen."""
    drift_ppm: Floats = field(default_factory=lambda: np.array([]))

    @property
    def ppm(self) -> Complexes:
        return self.raw_ppm if self.ground_ppm is None else self.raw_ppm - self.ground_ppm


class Leveller:
    """Measures zero levels at high passes, and subtracts them from the readings in between."""

    def __init__(self, zero_above_m: float, transform: Transform, calibrator: Calibrator) -> None:
        self._zero_above_m = zero_above_m
        self._transform = transform
        self._calibrator = calibrator
        self._pass: list[Reading] = []
        self._rho_ohm_m: Floats | None = None
        self.last: Zero | None = None

    def is_high(self, reading: Reading) -> bool:
        return reading.height_m > self._zero_above_m

    def add(self, reading: Reading) -> Zero | None:
        """A new level, once its pass is over. It does not count until it is given to `close`."""
        if self.is_high(reading) and reading.coil == "off" and "clipped" not in reading.flags:
            self._pass.append(reading)
        if not self._pass or self._calibrator.busy or reading.coil != "off":
            return None
        descended = reading.height_m <= self._zero_above_m
        return self.finish() if descended or reading.time_s - self._pass[0].time_s >= MAX_PASS_S else None

    def finish(self) -> Zero | None:
        readings, self._pass = self._pass, []
        if len(readings) < MIN_PASS_READINGS or readings[-1].time_s - readings[0].time_s < MIN_PASS_S:
            return None
        ppm, noise_ppm = steady_mean(np.array([reading.ppm for reading in readings]))
        if np.isnan(ppm).all():
            return None
        time_s = float(np.mean([reading.time_s for reading in readings]))
        return Zero(time_s, np.array([reading.height_m for reading in readings]), ppm, noise_ppm)

    def close(self, zero: Zero, interval: Sequence[Reading]) -> list[Zero]:
        """Take a new level. Returns those that the readings since the last one lie between."""
        ends = [self.last, zero] if self.last else [zero]
        self.remove_ground(ends, interval)
        zero.drift_ppm = np.abs(zero.ppm - ends[0].ppm) * (1 if self.last else math.nan)
        self.last = zero
        return ends

    def remove_ground(self, ends: Sequence[Zero], interval: Sequence[Reading]) -> None:
        """From those of an interval's levels that still hold the ground's response."""
        low = [r for r in interval if r.height_m < LOW_SHARE * self._zero_above_m and r.coil == "off"]
        nearby = {id(ends[0]): low[:GROUND_READINGS], id(ends[-1]): low[-GROUND_READINGS:]}
        if ends[-1] is self.last:  # it comes before the interval
            nearby[id(self.last)] = low[:GROUND_READINGS]
        unknown = [end for end in ends if end.ground_ppm is None]
        for _ in range(2):  # the resistivity depends a little on the level
            for end in unknown:
                if low:
                    self._rho_ohm_m = self._resistivity(nearby[id(end)], ends)
                if self._rho_ohm_m is not None:
                    gain = self._calibrator.gains(np.array([end.time_s]))[0]
                    end.ground_ppm = self._transform.ground_ppm(self._rho_ohm_m, end.heights_m) / gain

    def levelled(self, readings: Sequence[Reading], ends: Sequence[Zero]) -> Complexes:
        """And calibrated. Levels are held beyond their ends; a coil that one end lacks takes the other's."""
        times_s = np.array([reading.time_s for reading in readings])
        ppm = np.array([reading.ppm for reading in readings])
        if ends:
            first, last = (
                np.where(np.isnan(a.ppm), b.ppm, a.ppm) for a, b in ((ends[0], ends[-1]), (ends[-1], ends[0]))
            )
            shares = np.interp(times_s, [end.time_s for end in ends], range(len(ends)))
            ppm -= first + np.outer(shares, last - first)
        levelled: Complexes = ppm * self._calibrator.gains(times_s)
        return levelled

    def _resistivity(self, readings: Sequence[Reading], ends: Sequence[Zero]) -> Floats:
        heights_m = np.array([reading.height_m for reading in readings])
        rho = self._transform.apparent(self.levelled(readings, ends), heights_m).rho_ohm_m
        return np.array([np.median(known) if len(known := c[c > 0]) else math.nan for c in rho.T])
