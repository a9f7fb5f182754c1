"""LightWare's SF11/C, which answers `d` with text, and SF30/C, which sends two bytes a reading."""

import asyncio
from collections.abc import Callable
from typing import Literal

from emdaq_simulators.devices.base.serial_sensor import SimulatedSerialSensor
from emdaq_simulators.world import World

RANGE_AND_LOST_M = {"sf11": (120.0, 130.0), "sf30": (100.0, 160.0)}


class SimulatedLaser(SimulatedSerialSensor):
    """A simulated LightWare laser altimeter."""

    def __init__(
        self,
        world: World,
        distance_m_at: Callable[[float], float],
        model: Literal["sf11", "sf30"] = "sf30",
        rate_hz: float = 20.0,
    ) -> None:
        super().__init__(world, "lightware", rate_hz)
        self._distance_m_at = distance_m_at
        self._model = model

    async def start(self) -> dict[str, object]:
        return await super().start() | {"model": self._model}

    def record(self, time_s: float) -> bytes:
        range_m, lost_m = RANGE_AND_LOST_M[self._model]
        distance_m = self._distance_m_at(time_s)
        distance_m = distance_m if distance_m <= range_m else lost_m
        if self._model == "sf11":
            return f"{distance_m:.2f}\r\n".encode()
        high, low = divmod(round(100 * distance_m), 128)
        return bytes([0x80 | high, low])

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._model == "sf30":
            return await super()._talk(reader, writer)
        while True:
            if await reader.readexactly(1) == b"d" and not self.faults.silent:
                writer.write(self.record(self.world.now_s()))
