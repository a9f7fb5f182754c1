"""What a flight gives. Lists have one entry for each pair of coils."""

from typing import Literal

from emdaq_dsp.earth.coil_pairs import Orientation
from emdaq_dsp.messages import Feedback, Number, Result, absent_when_none


class HemSample(Result):
    """The response, apparent resistivity and depths of every coil pair at one instant."""

    type: Literal["hem.sample"] = "hem.sample"
    flight: str | None = absent_when_none()
    line: str | None = absent_when_none()
    fiducial: str | None = absent_when_none()
    """The name of a mark made at this sample."""
    frequency_hz: list[float]
    """As measured, for a waveform."""
    separation_m: list[float]
    geometry: list[Orientation]
    inphase_ppm: list[Number]
    quadrature_ppm: list[Number]
    rho_ohm_m: list[Number]
    apparent_depth_m: list[Number]
    """Of the half-space's top, below what the altimeter sees."""
    centroid_depth_m: list[Number]
    coil_flags: list[list[str]]
    height_m: Number
    """Of the bird above the ground."""
    height_source: Literal["laser", "radar", "gnss", "table"] | None
    magnetic_nt: Number
    power_line: Number
    """The mains in the first receiver, as a peak in that channel's unit."""
    sferics_ppm: Number
    """The largest spike that was bridged."""
    flags: list[str]


class HemZero(Result):
    """A zero level, read at a high pass."""

    IN_TABLES = False

    type: Literal["hem.zero"] = "hem.zero"
    height_m: float
    inphase_ppm: list[Number]
    quadrature_ppm: list[Number]
    noise_ppm: list[Number]
    drift_ppm: list[Number]
    """Since the high pass before."""


class HemCalibration(Result):
    """What a pulse of the calibration coil showed. Samples are multiplied by this gain and phase."""

    IN_TABLES = False

    type: Literal["hem.calibration"] = "hem.calibration"
    gain: list[Number]
    phase_deg: list[Number]
    accepted: bool


class HemLine(Result):
    """The quality summary of one flight line, which says whether to refly it."""

    IN_TABLES = False

    type: Literal["hem.line"] = "hem.line"
    flight: str | None = absent_when_none()
    line: str
    start_s: float
    end_s: float
    samples: int
    mean_height_m: Number
    bad_percent: dict[str, float]
    """How much of the line had each fault."""
    refly: bool
    reasons: list[str]


class HemWatch(Feedback):
    """The state of the flight, twice a second."""

    kind: Literal["watch"] = "watch"
    time_s: float
    height_m: Number
    min_height_m: float
    max_height_m: float
    high: bool
    """Above `zero_above_m`, where the calibration coil may be pulsed."""
    line: str | None
    noise_ppm: list[Number]
    warnings: dict[str, str]
    """Those that stand, by their cause."""
