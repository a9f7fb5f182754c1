"""A Geometrics caesium counter as it leaves the factory. It takes no commands."""

from collections.abc import Callable

from emdaq_simulators.devices.base.serial_sensor import SimulatedSerialSensor
from emdaq_simulators.world import World


class SimulatedCounter(SimulatedSerialSensor):
    """A simulated Geometrics counter, which sends the magnetic field as text."""

    def __init__(self, world: World, field_nt_at: Callable[[float], float], rate_hz: float = 10.0) -> None:
        super().__init__(world, "geometrics", rate_hz)
        self._field_nt_at = field_nt_at

    def record(self, time_s: float) -> bytes:
        digits = f"{self._field_nt_at(time_s):010.3f}"
        return f"${digits[0].replace('0', ' ')}{digits[1:]},1650\r\n".encode()
