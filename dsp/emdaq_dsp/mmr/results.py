"""What the MMR method gives out. Vectors are x, y, z in the survey's frame, z down."""

from typing import Literal

from pydantic import Field

from emdaq_dsp.messages import Feedback, Message, Number, Result

Vector = tuple[Number, Number, Number]

_CURED_BY_REPEAT = frozenset(
    {"gap", "clipped", "no_current", "unsteady_current", "sensor_moving", "missing_polarity", "cut_off"}
)


class Positions(Message):
    """The positions of the electrodes and the sensor.

    The transmitter borehole is at x = y = 0, the sensor borehole on the x axis.
    """

    a_depth_m: float
    b_depth_m: float
    sensor_depth_m: float
    a_x_m: float = 0.0
    a_y_m: float = 0.0
    b_x_m: float = 0.0
    b_y_m: float = 0.0

    @property
    def place(self) -> tuple[float, ...]:
        """Equal for results whose electrodes and sensor were at the same positions, to the millimetre."""
        return tuple(round(getattr(self, name), 3) for name in Positions.model_fields)


class MmrReading(Positions, Result):
    """One sensor's response to one pair of electrodes."""

    type: Literal["mmr.reading"] = "mmr.reading"
    sensor: int
    """Which entry of `sensors`, counted from 0."""
    frequency_hz: float
    ground_nt_per_a: Vector
    """In phase with the current, with the parasitic field and the cables' field removed."""
    error_nt_per_a: Vector
    """One standard error of the noise, for the measured, ground, anomaly, quadrature and parasitic fields."""
    anomaly_nt_per_a: Vector
    """The ground field minus that of a uniform half-space."""
    quadrature_nt_per_a: Vector
    """Positive when the field leads the current."""
    measured_nt_per_a: Vector
    """In phase, (normal - reverse) / 2: ground and cables together."""
    wire_nt_per_a: Vector
    half_space_nt_per_a: Vector
    parasitic_nt_per_a: Vector
    """In phase, (normal + reverse) / 2: the field of what lies before the switch."""
    current_a: Number
    """Peak."""
    rotation_deg: Number
    """Azimuth of the sensor's x axis, from the survey's x towards y."""
    total_field_nt: Number
    """The Earth's field at the sensor."""
    inclination_deg: Number
    steps: int
    """Normal and reverse steps that gave data."""
    signal_s: float
    """Their length together."""
    spike_samples: int
    """Samples of this sensor that were taken for spikes and left out."""
    flags: list[str]

    @property
    def worth_repeating(self) -> bool:
        """Whether it has a fault that measuring again may cure."""
        return not _CURED_BY_REPEAT.isdisjoint(self.flags)


class MmrDifference(Positions, Result):
    """A reading minus the baseline survey's reading at the same positions."""

    ID_FIELDS = (*Result.ID_FIELDS, "reading_id")

    type: Literal["mmr.difference"] = "mmr.difference"
    reading_id: str
    baseline_run: str
    baseline_id: str
    difference_nt_per_a: Vector
    """In phase."""
    quadrature_difference_nt_per_a: Vector
    error_nt_per_a: Vector
    """Both readings' standard errors, combined."""
    flags: list[str]
    """The reading's flags, and the baseline's with `baseline_` in front."""


class MmrProgress(Positions, Feedback):
    """The stack so far, after each step. `sensor_depth_m` is the position of the sensor string."""

    kind: Literal["stack"] = "stack"
    steps_done: int
    """Since the last reading was closed."""
    worst_error_nt_per_a: Number
    """Of all sensors and axes; missing until both polarities have given data."""
    current_a: Number
    """Peak, during the step just ended."""
    flags: list[str] = Field(default_factory=list)
    """Faults of the step just ended."""
