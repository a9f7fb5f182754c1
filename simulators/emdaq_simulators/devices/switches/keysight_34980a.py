"""A Keysight 34980A with a 34932A (two 4 x 16 matrices) in each of its first three slots."""

import re

from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.base.scpi import ScpiDevice, ScpiError, choice, number

MODULE = "34932A"
SLOTS = (1, 2, 3)
CROSSPOINTS = [100 * row + column for row in range(1, 9) for column in range(1, 17)]
RELAYS = [1000 * slot + channel for slot in SLOTS for channel in (*CROSSPOINTS, 921, 922, 923, 924)]
_POSITIONS = {relay: position for position, relay in enumerate(RELAYS)}


def _channel_list(text: str) -> list[int]:
    if not re.fullmatch(r"\(@\d{4}(:\d{4})?(, ?\d{4}(:\d{4})?)*\)", text):
        raise ScpiError(-104)
    relays = []
    for run in text[2:-1].split(","):
        ends = [int(end) for end in run.split(":")]
        if not all(end in _POSITIONS for end in ends) or ends[0] > ends[-1]:
            raise ScpiError(-222)
        relays += RELAYS[_POSITIONS[ends[0]] : _POSITIONS[ends[-1]] + 1]
    return relays


class Simulated34980A(ScpiDevice):
    """A simulated 34980A switch mainframe.

    Its relays move at once, and any may be closed together.
    """

    def __init__(self, circuit: Circuit, box: str) -> None:
        super().__init__("Agilent Technologies,34980A,SIMULATED,2.43-2.42-1.19")
        self._circuit = circuit
        self._box = box
        self.handle("ROUTe:CLOSe", lambda relays: self._move(relays, close=True), _channel_list)
        self.handle("ROUTe:OPEN", lambda relays: self._move(relays, close=False), _channel_list)
        self.handle("ROUTe:CLOSe?", lambda relays: self._flags(relays, closed=True), _channel_list)
        self.handle("ROUTe:OPEN?", lambda relays: self._flags(relays, closed=False), _channel_list)
        self.handle("ROUTe:OPEN:ALL", self.reset)
        self.handle("ROUTe:MODule:WAIT?", lambda _: "1", choice("ALL", *"12345678"))
        self.handle("SYSTem:CTYPe?", self._describe_slot, number(1, 8))

    async def start(self) -> dict[str, object]:
        return {
            "driver": "keysight-34980a",
            "resource": await self.listen(),
            "modules": {str(slot): MODULE for slot in SLOTS},
            "settle_s": 0.0,
        }

    def reset(self) -> None:
        self._circuit.set_closed(self._box, frozenset())

    def _move(self, relays: list[int], close: bool) -> None:
        closed = self._circuit.closed(self._box)
        self._circuit.set_closed(self._box, closed.union(relays) if close else closed.difference(relays))

    def _flags(self, relays: list[int], closed: bool) -> str:
        present = self._circuit.closed(self._box)
        return ",".join("1" if (relay in present) == closed else "0" for relay in relays)

    def _describe_slot(self, slot: float) -> str:
        module = f"{MODULE},SIMULATED,2.10" if slot in SLOTS else "0,0,0"
        return f'"Agilent Technologies,{module}"'
