"""The settings, the result, and the arithmetic between them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from emdaq_dsp.errors import InputError
from emdaq_dsp.messages import Output, Result
from emdaq_dsp.settings import Channel, Settings, require_channels
from emdaq_dsp.stream import Block, Event, StreamFormat

BEGIN = "earthing.begin"  # the current is steady from this sample on
GOOD = "earthing.good"  # and it flowed to the end of the step


class Channels(Settings):
    voltage: Channel
    current: Channel


class EarthingSettings(Settings):
    method: Literal["earthing"]
    channels: Channels
    frequency_hz: float = Field(default=128.0, ge=20, le=1000)
    reading_s: float = Field(default=2.0, ge=0.25, le=30)
    min_current_a: float = Field(default=0.001, ge=1e-6, le=10)


class Reading(Result):
    type: Literal["earthing.reading"] = "earthing.reading"
    distance_m: float
    resistance_ohm: float | None
    current_a: float | None
    flags: list[str]


@dataclass
class Step:
    distance_m: float
    start: int
    volts: NDArray[np.float64]  # of voltage and current; NaN until the sample arrives

    @property
    def end(self) -> int:
        return self.start + len(self.volts)


class EarthingProcessor:
    def __init__(self, settings: EarthingSettings, stream: StreamFormat) -> None:
        require_channels(dict(settings.channels), stream)
        if settings.frequency_hz > stream.rate_hz / 4:
            raise InputError(f"frequency_hz is over a quarter of the sampling rate, {stream.rate_hz:g} Hz")
        self._settings = settings
        self._rate_hz = stream.rate_hz
        self._channels = (settings.channels.voltage, settings.channels.current)
        self._step: Step | None = None
        self._count = 0
        self._ids: dict[float, str] = {}  # of the newest reading at each distance

    def mark(self, event: Event) -> list[Output]:
        if event.kind == BEGIN:  # replaces a step that was cut off
            volts = np.full((event.data["frames"], 2), np.nan)
            self._step = Step(event.data["distance_m"], event.index, volts)
        elif event.kind == GOOD and self._step:
            step, self._step = self._step, None
            return [self._reading(step)]
        return []

    def feed(self, block: Block) -> list[Output]:
        if step := self._step:
            indices = np.arange(max(step.start, block.start), min(step.end, block.end))
            columns = [channel.index for channel in self._channels]
            step.volts[indices - step.start] = block.values()[indices - block.start][:, columns]
        return []

    def finish(self) -> list[Output]:
        return []

    def _reading(self, step: Step) -> Reading:
        self._count += 1
        resistance_ohm, current_a, flags = self._measure(step.volts)
        reading = Reading(
            id=str(self._count),
            replaces=self._ids.get(step.distance_m),
            time_s=(step.start + step.end) / 2 / self._rate_hz,
            distance_m=step.distance_m,
            resistance_ohm=resistance_ohm,
            current_a=current_a,
            flags=flags,
        )
        self._ids[step.distance_m] = reading.id
        return reading

    def _measure(self, volts: NDArray[np.float64]) -> tuple[float | None, float | None, list[str]]:
        """Gives the resistance, the peak current and the flags. The window keeps the mains out."""
        if np.isnan(volts).any():
            return None, None, ["gap"]
        window = np.hanning(len(volts))
        wave = np.exp(-2j * np.pi * self._settings.frequency_hz * np.arange(len(volts)) / self._rate_hz)
        scales = [channel.scale for channel in self._channels]
        voltage, current = 2 * (window * wave) @ volts / window.sum() * scales
        if abs(current) < self._settings.min_current_a:
            return None, abs(current), ["no_current"]
        return (voltage / current).real, abs(current), []
