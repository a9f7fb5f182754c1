"""A Keysight E36313A supply with a resistive load on each output."""

import re
from collections.abc import Callable
from typing import Any

from emdaq_simulators.devices.base.scpi import Parser, ScpiDevice, ScpiError, boolean, number

RATINGS = {1: (6.0, 10.0), 2: (25.0, 2.0), 3: (25.0, 2.0)}
"""Volts and amperes of each output."""
MIN_CURRENT_A = 0.001


def _channel(text: str) -> int:
    if not (match := re.fullmatch(r"\(@([1-3])\)", text.strip())):
        raise ScpiError(-224)
    return int(match[1])


class SimulatedE36313A(ScpiDevice):
    """A simulated E36313A power supply."""

    def __init__(self, load_ohm: float) -> None:
        super().__init__("Keysight Technologies,E36313A,SIMULATED,2.1.0-1.0.4-1.12")
        self.load_ohm = load_ohm
        self.loaded_fraction: Callable[[], float] = lambda: 1.0
        """The part of the time for which the load is there; the meter reads the mean."""
        self.on_change: Callable[[], None] = lambda: None
        self._per_channel("[SOURce:]VOLTage", "volts", 0.0, lambda channel: number(0, RATINGS[channel][0]))
        self._per_channel(
            "[SOURce:]CURRent", "amps", 1.0, lambda channel: number(MIN_CURRENT_A, RATINGS[channel][1])
        )
        self._per_channel("OUTPut", "on", False, lambda channel: boolean)
        self.handle("MEASure:CURRent?", lambda at: self.current_a(at) * self.loaded_fraction(), _channel)
        self.handle("MEASure:VOLTage?", lambda at: self.current_a(at) * self.load_ohm, _channel)

    async def start(self) -> dict[str, object]:
        """It is only half of a source, so this is only its part of the table."""
        return {"supply_resource": await self.listen()}

    def current_a(self, channel: int) -> float:
        on, volts, amps = (self.values[f"{key}{channel}"] for key in ("on", "volts", "amps"))
        return float(min(amps, volts / self.load_ohm)) if on else 0.0

    def after_command(self) -> None:
        self.on_change()

    def _per_channel(self, pattern: str, key: str, default: object, parser: Callable[[int], Parser]) -> None:
        def parse(text: str) -> dict[str, Any]:
            value, _, channels = text.partition(",")
            channel = _channel(channels)
            return {f"{key}{channel}": parser(channel)(value.strip())}

        for channel in RATINGS:
            self.values[f"{key}{channel}"] = self._defaults[f"{key}{channel}"] = default
        self.handle(pattern, self.values.update, parse)
        self.handle(f"{pattern}?", lambda channel: self.values[f"{key}{channel}"], _channel)
