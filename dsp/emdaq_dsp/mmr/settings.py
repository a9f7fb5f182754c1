"""What a user chooses for the MMR method."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from emdaq_dsp.bounds import (
    Amperes,
    Entries,
    Hertz,
    HertzOrZero,
    Metres,
    Rows,
    Seconds,
    SecondsOrZero,
    SignedMagnitude,
    SignedMetres,
    Text,
)
from emdaq_dsp.lockin.kernel import MAIN_LOBE_BINS
from emdaq_dsp.mmr.events import Polarity, Setup
from emdaq_dsp.settings import Channel, Settings, suggestion

REFERENCE_CHANNELS = ("reference_x", "reference_y", "reference_z")
SHUNT_CHANNELS = ("current_1", "current_2")

_CLOSEST_LINE_HZ = 1.0
# Public grids and railway supplies stay within about this fraction of their nominal frequency.
_LINE_WANDER = 0.005


class MmrChannel(Channel):
    """A fluxgate axis in nT or a shunt in A: the stream's value times `scale`, minus `zero_offset`."""

    zero_offset: SignedMagnitude = 0.0
    """What the scaled channel reads in zero field. Behind an offset stage: minus the field taken off."""


class Sensor(Settings):
    """A three-axis fluxgate in the borehole: right-handed, z down, free to turn about the vertical."""

    x: Text
    y: Text
    z: Text
    offset_m: SignedMetres = 0.0
    """Depth below the position that `sensor_depth_m` gives."""

    @property
    def axes(self) -> tuple[str, str, str]:
        return (self.x, self.y, self.z)


class Geometry(Settings):
    """The layout of the boreholes, the transmitter and the cables.

    The transmitter borehole is at x = y = 0. Points on the surface are [x, y].
    """

    borehole_separation_m: Metres
    """The sensor borehole's x."""
    transmitter_m: tuple[SignedMetres, SignedMetres] = (0.0, 0.0)
    """Where the two cables part."""
    cable_a_via_m: Entries[list[tuple[SignedMetres, SignedMetres]]] = Field(default_factory=list)
    """Way-points on the surface, from the transmitter to the point above electrode A."""
    cable_b_via_m: Entries[list[tuple[SignedMetres, SignedMetres]]] = Field(default_factory=list)


class ScheduleRow(Setup):
    """A stretch of a recording with steady current."""

    start_s: SecondsOrZero
    end_s: SecondsOrZero
    polarity: Polarity

    @property
    def setup(self) -> Setup:
        return Setup(**self.model_dump(include=set(Setup.model_fields)))

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must be later than start_s ({self.start_s:g})")
        return self


class MmrSettings(Settings):
    """The settings of the MMR method."""

    method: Literal["mmr"]
    frequency_hz: float = Field(ge=0.01, le=1e5)
    """Of the current, sine or square."""
    geometry: Geometry
    channels: Entries[dict[Text, MmrChannel]]
    """The sensors' axes, reference_x, reference_y, reference_z, current_1 and, if fitted, current_2."""
    sensors: list[Sensor] = Field(
        default_factory=lambda: [Sensor(x="bx", y="by", z="bz")], min_length=1, max_length=100
    )
    mains_hz: Hertz = 50.0
    railway_hz: HertzOrZero = 16.7
    """0 where there is no railway current."""
    integration_s: Seconds = 1.0
    """Length of the lock-in windows within a step."""
    shunts: Literal["before_switch", "after_switch"] = "before_switch"
    """After the switch, reversal flips the measured current too."""
    min_current_a: Amperes = 0.001
    """Less than this counts as no current."""
    schedule: Rows[list[ScheduleRow]] = Field(default_factory=list)
    """The steps of a recording that holds no events."""

    @property
    def shortest_window_s(self) -> float:
        """The shortest lock-in window that keeps out the Earth's field, mains and railway current."""
        clearances_hz = [abs(self.frequency_hz - hz) - _LINE_WANDER * hz for _, hz in self._nearby_lines()]
        return MAIN_LOBE_BINS / min(self.frequency_hz, *(max(hz, 0.5) for hz in clearances_hz))

    @property
    def shortest_step_s(self) -> float:
        """A shorter step holds too few windows to give an error."""
        return 2 * self.shortest_window_s

    def _nearby_lines(self) -> list[tuple[str, float]]:
        lines = [("mains_hz", max(1, round(self.frequency_hz / self.mains_hz)) * self.mains_hz)]
        if self.railway_hz:
            lines += [("railway_hz", self.railway_hz), ("railway_hz", 3 * self.railway_hz)]
        return lines

    @model_validator(mode="after")
    def _check_frequency(self) -> Self:
        for key, line_hz in self._nearby_lines():
            if abs(self.frequency_hz - line_hz) < _CLOSEST_LINE_HZ:
                otherwise = ", or set railway_hz = 0 if there is no railway" if key == "railway_hz" else ""
                raise ValueError(
                    f"frequency_hz = {self.frequency_hz:g} is too close to the line at {line_hz:g} Hz "
                    f"({key}); transmit at least {_CLOSEST_LINE_HZ:g} Hz away from it{otherwise}"
                )
        return self

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        axes = [name for sensor in self.sensors for name in sensor.axes]
        names = [*axes, *REFERENCE_CHANNELS, *SHUNT_CHANNELS]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"channel '{name}' is used twice; give each axis in [[sensors]] its own")
        owners: dict[int, str] = {}
        for name, channel in self.channels.items():
            if name not in names:
                raise ValueError(
                    f"channel '{name}' is not used: name it in [[sensors]], or {suggestion(name, names)}"
                )
            if owners.setdefault(channel.index, name) != name:
                raise ValueError(
                    f"channels '{owners[channel.index]}' and '{name}' both have index {channel.index}; "
                    "give each its own column"
                )
        if missing := [name for name in names if name not in self.channels and name != "current_2"]:
            raise ValueError(f"[channels] lacks {', '.join(missing)}; add each with its index and scale")
        return self

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        for number, (earlier, row) in enumerate(pairwise(self.schedule), start=2):
            if row.start_s < earlier.end_s:
                raise ValueError(
                    f"schedule row {number} starts at {row.start_s:g} s, before row {number - 1} ends at "
                    f"{earlier.end_s:g} s; rows must be in order of time and must not overlap"
                )
        return self
