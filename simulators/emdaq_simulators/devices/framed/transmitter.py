"""A TEM transmitter that speaks our framed protocol, written from docs/framed-protocol.md."""

import math
from collections.abc import Callable
from typing import Literal

from emdaq_simulators.circuit import Circuit, Excitation
from emdaq_simulators.devices.framed.device import (
    FramedDevice,
    Message,
    Refusal,
    Transport,
    require_arguments,
)

Ramp = float | Callable[[float, int], float]
"""Seconds, or a function of the current in amperes and the turns that gives them."""

MIN_CURRENT_A = 0.01
MAX_TURNS = 16
MAX_TIME_LIMIT_S = 86_400.0
MAX_TEMPERATURE_C = 80.0


def ramp_s(ramp: Ramp, current_a: float, turns: int) -> float:
    return ramp(current_a, turns) if callable(ramp) else ramp


class SimulatedTransmitter(FramedDevice):
    """A simulated TEM transmitter that uses the framed protocol.

    To make it trip at its next command, set `temperature_c` or `shorted`, or break the circuit.
    """

    shape: Literal["bipolar", "tuned"] = "bipolar"

    def __init__(
        self,
        circuit: Circuit,
        *,
        ramp_off_s: Ramp = 50e-6,
        ramp_on_s: Ramp = 100e-6,
        max_current_a: float = 50.0,
        max_voltage_v: float = 48.0,
        current_ratio: float = 1.0,
        transport: Transport = "serial",
    ) -> None:
        """`current_ratio` is the current that flows, and is read back, over the current asked for."""
        super().__init__()
        self.model, self.transport = "simulated TEM transmitter", transport
        self.roles.append("transmitter")
        self.commands |= {"transmit": self._transmit, "off": self._off, "status": self._status}
        self.temperature_c = 25.0
        self.shorted = False
        self._circuit = circuit
        self._ramps = ramp_on_s, ramp_off_s
        self._max_current_a = max_current_a
        self.ratings = {"max_current_a": max_current_a, "max_voltage_v": max_voltage_v}
        self._current_ratio = current_ratio
        self._tripped_by: list[str] = []

    async def start(self) -> dict[str, object]:
        return {"driver": "framed-transmitter", **self.ratings, **await self.listen()}

    async def reboot(self) -> None:
        self._off({})
        await super().reboot()

    def _transmit(self, arguments: Message) -> Message:
        ranges = {
            "frequency_hz": (0.01, 10_000.0),
            "current_a": (MIN_CURRENT_A, self._max_current_a),
            "max_voltage_v": (1.0, math.inf),
            "time_limit_s": (0.001, MAX_TIME_LIMIT_S),
            "turns": (1, MAX_TURNS),
        }
        require_arguments(arguments, "shape", *ranges)
        if arguments["shape"] != self.shape:
            raise Refusal(f"the only shape is {self.shape}")
        for key, (low, high) in ranges.items():
            if not isinstance(arguments[key], int | type(low)) or not low <= arguments[key] <= high:
                raise Refusal(f"{key} must be from {low:g} to {high:g}")
        frequency_hz, turns = arguments["frequency_hz"], arguments["turns"]
        current_a = arguments["current_a"] * self._current_ratio
        on_s, off_s = (ramp_s(ramp, current_a, turns) for ramp in self._ramps)
        if max(on_s, off_s) >= 0.25 / frequency_hz:
            raise Refusal("the ramps do not fit in a quarter period; lower frequency_hz or current_a")
        now_s = self._circuit.world.now_s()
        end_s = now_s + self._timer_s(arguments["time_limit_s"])
        self._tripped_by = self._conditions()
        wave = Excitation(self.shape, frequency_hz, current_a, now_s, end_s, turns, on_s, off_s)
        self._circuit.excite(None if self._tripped_by else wave)
        return arguments

    def _timer_s(self, time_limit_s: float) -> float:
        return time_limit_s

    def _off(self, arguments: Message) -> Message:
        if self._circuit.history.latest.excitation:
            self._circuit.excite(None)
        self._tripped_by = []
        return {"on": False}

    def _status(self, arguments: Message) -> Message:
        if self._circuit.energised and (faults := self._conditions()):
            self._tripped_by = faults
            self._circuit.excite(None)
        status = {"on": False, "faults": self._tripped_by, "temperature_c": self.temperature_c}
        wave = self._circuit.history.latest.excitation
        if wave and self._circuit.energised:
            status |= {"on": True, "current_a": wave.current_a, "ramp_off_s": wave.ramp_off_s}
        return status

    def _conditions(self) -> list[str]:
        conditions = {
            "open circuit": not self._circuit.conducts(),
            "over-temperature": self.temperature_c > MAX_TEMPERATURE_C,
            "over-current": self.shorted,
        }
        return [fault for fault, holds in conditions.items() if holds]
