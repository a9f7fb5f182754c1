"""One output of a Keysight E36300 supply, held at constant current. Its other outputs are left alone."""

import math

from emdaq_drivers.roles import DeviceError
from emdaq_drivers.transport.scpi import ScpiSession, ScpiSettings, agrees

MODELS = ("E36312A", "E36313A")


class KeysightSupply:
    """Controls one output of an E36300 power supply as a constant-current source."""

    def __init__(self, settings: ScpiSettings, channel: int) -> None:
        self.session = ScpiSession(settings, MODELS)
        self._channel = f"(@{channel})"

    def switch_on(self, current_a: float, max_voltage_v: float) -> None:
        levels = {"VOLT": float(max_voltage_v), "CURR": float(current_a)}
        commands = [f"{header} {level:.12g},{self._channel}" for header, level in levels.items()]
        replies = self.session.command(
            *commands, then_ask=[f"{header}? {self._channel}" for header in levels]
        )
        for command, level, reply in zip(commands, levels.values(), replies, strict=True):
            if not agrees(reply, level):
                raise DeviceError(f"{self.session.name} did not take {command}: it reads back {reply}")
        (on,) = self.session.command(f"OUTP 1,{self._channel}", then_ask=[f"OUTP? {self._channel}"])
        if not self.session.flag(on):
            raise DeviceError(f"{self.session.name} did not switch on; check its display")

    def stop(self) -> None:
        if self.session.flag(self.session.interrupt([f"OUTP 0,{self._channel}"], f"OUTP? {self._channel}")):
            raise DeviceError(f"{self.session.name} did not switch off; switch it off by hand")

    def read(self) -> tuple[bool, float, float]:
        """Whether it is on, the current that it is set to, and the current that it measures."""
        on, set_a, measured_a = self.session.query(
            *(f"{header}? {self._channel}" for header in ("OUTP", "CURR", "MEAS:CURR"))
        )
        return self.session.flag(on), self._number(set_a), self._number(measured_a)

    def _number(self, reply: str) -> float:
        try:
            number = float(reply)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.session.garbled(reply, "a number")
        return number
