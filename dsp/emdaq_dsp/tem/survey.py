"""Stacked decays and their measurement setup, from emdaq's own stacking or from a vendor's file."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.earth.transmitter import Geometry, Segment, rectangle
from emdaq_dsp.stream import Floats

__all__ = ["Decay", "GatedSegment", "Geometry", "Segment", "rectangle"]


@dataclass(frozen=True, eq=False)
class Decay:
    """One component, in V/(A m2): divided by current and receiver area, but not by turns. NaN is missing."""

    measured: Floats
    error: Floats
    clipped: NDArray[np.bool_]
    noise: Floats | None = None
    """The standard error that the transmitter-off run gives for a stack of the same size."""
    masked: NDArray[np.bool_] | None = None
    """Gates that the file's maker marked as not to be used."""


@dataclass(frozen=True, eq=False)
class GatedSegment:
    """The stacked gates of one segment, for every component."""

    segment: Segment
    time_s: Floats
    open_s: Floats
    close_s: Floats
    """Equal to `open_s` where the width is not known."""
    decays: dict[str, Decay]
    """By component: "z", and perhaps "x" and "y"."""
    flags: tuple[str, ...] = field(default=())
    """What stacking or reading noticed; they pass to the sounding."""
