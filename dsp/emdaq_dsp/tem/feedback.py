"""A stack as it converges."""

from typing import Literal

from emdaq_dsp.messages import Feedback, Number
from emdaq_dsp.tem.events import Purpose


class TemStack(Feedback):
    """The z component of the segment in progress, with its earlier cycles of the same sounding."""

    kind: Literal["stack"] = "stack"
    segment: str
    purpose: Purpose
    start_index: int
    """The sample at which this stretch of the stack began."""
    final: bool
    """The transmitter has moved on."""
    transients: int
    current_a: Number
    time_s: list[float]
    measured_v_per_am2: list[Number]
    error_v_per_am2: list[Number]
    peak_fraction: dict[str, Number]
    """By component: how much of the digitiser's range the gates after the ramp use, at the worst phase of
    the mains. It reaches 1 only if samples are clipped.
    """
