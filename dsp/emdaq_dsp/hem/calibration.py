"""Gain and phase from pulses of the calibration coil."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from emdaq_dsp.hem.reading import Reading
from emdaq_dsp.hem.settings import Coil
from emdaq_dsp.stream import Complexes, Floats

BASE_S = 2.0
"""The level either side of a pulse is read for this long."""
MAX_PULSE_READINGS = 3000
MIN_READINGS = 3
MAX_CORRECTION = 0.7
"""Of the gain's logarithm. More is a wrong calibration_ppm or a coil that did not switch."""
MAX_ERROR = 0.02
LEVEL_SHARE, LEVEL_M = 0.1, 2.0
"""Further than both from a pulse's height, the ground's changed response would pass for a gain."""


def steady_mean(values: Complexes) -> tuple[Complexes, Floats]:
    """Each column's mean without its spikes, and the scatter of either part. NaN where there is no value."""
    means, scatters = np.full(values.shape[1], complex(np.nan, np.nan)), np.full(values.shape[1], np.nan)
    for number, column in enumerate(values.T):
        column = column[np.isfinite(column)]
        if len(column) >= MIN_READINGS:
            misses = np.abs(column - complex(np.median(column.real), np.median(column.imag)))
            kept = column[misses <= 4 * np.median(misses)]
            means[number], scatters[number] = kept.mean(), kept.std() / math.sqrt(2)
    return means, scatters


def _level_flight(on: list[Reading], sides: list[list[Reading]]) -> list[list[Reading]]:
    """A pulse and its sides, without what was read well above or below the top of the pulse."""
    heights_m = sorted(reading.height_m for reading in on if not math.isnan(reading.height_m))
    top_m = heights_m[-MIN_READINGS] if len(heights_m) >= MIN_READINGS else math.nan  # not a spike
    reach_m = max(LEVEL_SHARE * top_m, LEVEL_M)
    return [[r for r in part if not abs(r.height_m - top_m) > reach_m] for part in (on, *sides)]


class Calibrator:
    """Finds each coil pair's gain and phase from the pulses of the calibration coil."""

    def __init__(self, coils: Sequence[Coil]) -> None:
        self._known = np.array([complex(*coil.calibration_ppm or (math.nan, 0)) for coil in coils])
        self.expected = bool(np.isfinite(self._known).any())
        self._before: deque[Reading] = deque()
        self._on: deque[Reading] = deque(maxlen=MAX_PULSE_READINGS)
        self._after: list[Reading] = []
        self.times_s: list[float] = []
        self._logs: list[Complexes] = []

    @property
    def busy(self) -> bool:
        return bool(self._on)

    def add(self, reading: Reading) -> tuple[float, Complexes, bool] | None:
        """Once a pulse is over: its time, its gains, and whether they are believed."""
        if reading.coil == "off" and self._on:
            self._after.append(reading)
        over = self._after and (reading.coil != "off" or reading.time_s - self._after[0].time_s >= BASE_S)
        outcome = self.finish() if over else None
        if reading.coil == "on" and self.expected:
            self._on.append(reading)
        elif reading.coil == "off" and not self._on:
            self._before.append(reading)
            while reading.time_s - self._before[0].time_s > BASE_S:
                self._before.popleft()
        return outcome

    def finish(self) -> tuple[float, Complexes, bool] | None:
        # Without the switching's own event, the readings next to it may hold part of the step.
        on, sides = list(self._on)[1:-1], [list(self._before)[:-1], self._after[1:]]
        self._before, self._after = deque(self._after), []
        self._on.clear()
        sides = [side for side in sides if len(side) >= MIN_READINGS]
        if len(on) < MIN_READINGS or not sides:
            return None
        middle_s = (on[0].time_s + on[-1].time_s) / 2
        on, *sides = _level_flight(on, sides)
        sides = [side for side in sides if len(side) >= MIN_READINGS]
        if len(on) < MIN_READINGS or not sides:
            return middle_s, np.full(len(self._known), complex(math.nan, math.nan)), False
        times_s = [float(np.mean([reading.time_s for reading in part])) for part in (on, *sides)]
        (pulse, scatter), *bases = (steady_mean(np.array([r.ppm for r in part])) for part in (on, *sides))
        share = (times_s[0] - times_s[1]) / (times_s[2] - times_s[1]) if len(sides) == 2 else 0.0
        step = pulse - bases[0][0] - share * (bases[-1][0] - bases[0][0])
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = self._known / step
            logs = np.log(gains)
        sound = (np.abs(logs.real) < MAX_CORRECTION) & (
            scatter < MAX_ERROR * math.sqrt(len(on)) * np.abs(step)
        )
        accepted = bool((sound | np.isnan(self._known)).all())
        if accepted:
            self.times_s.append(times_s[0])
            self._logs.append(np.nan_to_num(logs))
        return times_s[0], gains, accepted

    def gains(self, times_s: Floats) -> Complexes:
        """Interpolated between pulses, and held beyond them; shape (times, coils)."""
        if not self._logs:
            return np.ones((len(times_s), len(self._known)), complex)
        logs = np.array(self._logs)
        logs = logs.real + 1j * np.unwrap(logs.imag, axis=0)
        gains: Complexes = np.exp(np.column_stack([np.interp(times_s, self.times_s, log) for log in logs.T]))
        return gains
