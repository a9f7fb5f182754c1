"""One HEM reading, from demodulation or from a table, before it becomes a result."""

import math
from dataclasses import dataclass
from typing import Literal

from emdaq_dsp.hem.events import CoilState
from emdaq_dsp.stream import Complexes, Floats


@dataclass(slots=True, eq=False)
class Reading:
    """The ppm values and sensor data at one instant. NaN marks a missing value."""

    time_s: float
    ppm: Complexes
    """As stored: before the coils' scales, levelling and calibration."""
    height_m: float = math.nan
    height_source: Literal["laser", "radar", "gnss", "table"] | None = None
    latitude_deg: float = math.nan
    longitude_deg: float = math.nan
    elevation_m: float = math.nan
    magnetic_nt: float = math.nan
    flight: str | None = None
    line: str | None = None
    fiducial: str | None = None
    coil: CoilState = "off"
    frequencies_hz: Floats | None = None
    power_line: float = math.nan
    sferics_ppm: float = math.nan
    flags: tuple[str, ...] = ()
    provisional_id: str | None = None
