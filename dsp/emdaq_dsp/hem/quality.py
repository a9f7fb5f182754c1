"""Quality control during a flight: faults of each sample, active warnings, and lines to refly."""

import math
from collections import Counter, deque

import numpy as np

from emdaq_dsp.hem.reading import Reading
from emdaq_dsp.hem.results import HemLine, HemSample
from emdaq_dsp.hem.settings import HemSettings, Tolerances
from emdaq_dsp.stream import Floats

NOISE_READINGS = 50
NOISE_EVERY = 5
MAX_NOISE_STEP_S = 0.25
"""Between samples further apart, the ground's own change cannot be told from noise."""
_MEDIAN_FOURTH_DIFFERENCE = math.sqrt(70 * 2 * math.log(2))  # of complex noise whose parts have deviation 1

LINE_FAULTS = {
    "too_high": "too high",
    "too_low": "too low",
    "noisy": "too noisy",
    "drift": "between zero levels that drifted too far",
    "calibration_overdue": "without a recent calibration",
    "calibrating": "under the calibration coil",
    "clipped": "clipped",
    "no_signal": "without the signal of a pair of coils",
    "no_height": "without a height",
    "no_position": "without a position",
}


class QualityChecker:
    """Checks each reading against the tolerances, and keeps a running estimate of the noise."""

    def __init__(self, settings: HemSettings) -> None:
        self._limits = settings.tolerances
        self._recent: deque[Reading] = deque(maxlen=NOISE_READINGS)
        self._count = 0
        self._seen: set[str] = set()
        self.noise_ppm: Floats = np.full(len(settings.coils), np.nan)

    def faults(self, reading: Reading, calibrated_s: float | None) -> tuple[str, ...]:
        """`calibrated_s` is the time of the last calibration, or None if there are to be none."""
        limits = self._limits
        self._follow_noise(reading)
        # A height from GNSS shows a high pass, but is too rough for a line.
        height_m = math.nan if reading.line and reading.height_source == "gnss" else reading.height_m
        present = {"no_height": height_m, "no_position": reading.latitude_deg}
        self._seen |= {fault for fault, value in present.items() if not math.isnan(value)}
        found = {
            "too_high": reading.line is not None and reading.height_m > limits.max_height_m,
            "too_low": reading.height_m < limits.min_height_m,
            "noisy": (self.noise_ppm > limits.noise_ppm).any(),
            "calibration_overdue": calibrated_s is not None
            and reading.time_s - calibrated_s > limits.calibration_interval_s,
            "calibrating": reading.coil != "off",
            "no_signal": np.isnan(reading.ppm).any(),
            **{fault: fault in self._seen and math.isnan(value) for fault, value in present.items()},
        }
        return tuple(fault for fault, holds in found.items() if holds)

    def warnings(self, faults: tuple[str, ...]) -> dict[str, str]:
        limits = self._limits
        texts = {
            "too_high": f"the bird is too high; descend below {limits.max_height_m:g} m",
            "too_low": f"the bird is too low; climb above {limits.min_height_m:g} m",
            "noisy": f"noise is over {limits.noise_ppm:g} ppm; check for power lines, storms and bird swing",
            "drift": f"the zero level drifted by over {limits.drift_ppm:g} ppm; fly high passes more often",
            "calibration_overdue": "calibration is overdue; climb to a high pass",
            "bad_calibration": "a calibration pulse was rejected; check the coil and calibration_ppm",
            "clipped": "a receiver is clipped; check the bucking",
            "no_signal": "a pair of coils gives no signal; check its transmitter",
            "no_height": "there is no height; check the altimeter",
            "no_position": "there is no position; check the GNSS receiver",
        }
        return {fault: texts[fault] for fault in faults if fault in texts}

    def _follow_noise(self, reading: Reading) -> None:
        recent = self._recent
        if reading.coil != "off" or (
            recent and not 0 < reading.time_s - recent[-1].time_s <= MAX_NOISE_STEP_S
        ):
            recent.clear()
        recent.append(reading)
        self._count += 1
        if self._count % NOISE_EVERY == 0 and len(recent) >= NOISE_READINGS // 2:
            differences = np.abs(np.diff([reading.ppm for reading in recent], 4, axis=0))
            self.noise_ppm = np.median(differences, axis=0) / _MEDIAN_FOURTH_DIFFERENCE


class LineTally:
    """Sums up the samples of each line in turn."""

    def __init__(self, limits: Tolerances) -> None:
        self._bad_percent = limits.bad_percent
        self._first: HemSample | None = None
        self._end_s = 0.0
        self._count = 0
        self._heights = [0, 0.0]
        self._faults: Counter[str] = Counter()

    def add(self, sample: HemSample) -> HemLine | None:
        """The summary, without an id, of a line that ended before this sample."""
        first = self._first
        summary = (
            self.finish() if first and (first.flight, first.line) != (sample.flight, sample.line) else None
        )
        if sample.line is not None:
            self._first = self._first or sample
            self._end_s = sample.time_s or 0.0
            self._count += 1
            self._faults.update(flag for flag in sample.flags if flag in LINE_FAULTS)
            if not math.isnan(sample.height_m):
                self._heights = [self._heights[0] + 1, self._heights[1] + sample.height_m]
        return summary

    def finish(self) -> HemLine | None:
        first, self._first = self._first, None
        if first is None:
            return None
        shares = {fault: round(100 * count / self._count, 1) for fault, count in self._faults.items()}
        reasons = [
            f"{share:.0f} % of it is {LINE_FAULTS[f]}"
            for f, share in shares.items()
            if share > self._bad_percent
        ]
        start_s = first.time_s or 0.0
        summary = HemLine(
            id="",
            time_s=(start_s + self._end_s) / 2,
            flight=first.flight,
            line=first.line or "",
            start_s=start_s,
            end_s=self._end_s,
            samples=self._count,
            mean_height_m=self._heights[1] / self._heights[0] if self._heights[0] else math.nan,
            bad_percent=shares,
            refly=bool(reasons),
            reasons=reasons,
        )
        self._count, self._heights, self._faults = 0, [0, 0.0], Counter()
        return summary
