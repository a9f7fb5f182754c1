"""A GNSS receiver that sends GGA and RMC."""

import functools
import operator
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from emdaq_simulators.devices.base.serial_sensor import SimulatedSerialSensor
from emdaq_simulators.world import World

Place = tuple[float, float, float]
"""Latitude and longitude in degrees, and metres above sea level."""


class SimulatedGnss(SimulatedSerialSensor):
    """A simulated GNSS receiver, which sends NMEA sentences."""

    def __init__(self, world: World, place_at: Callable[[float], Place], rate_hz: float = 5.0) -> None:
        super().__init__(world, "nmea", rate_hz)
        self.has_fix = True
        self.epoch_utc = datetime.now(UTC) - timedelta(seconds=world.now_s())
        self._place_at = place_at

    def record(self, time_s: float) -> bytes:
        if not self.has_fix:
            return _sentence("GNRMC,,V,,,,,,,,,,N") + _sentence("GNGGA,,,,,,0,00,99.99,,,,,,")
        latitude_deg, longitude_deg, elevation_m = self._place_at(time_s)
        moment = self.epoch_utc + timedelta(seconds=time_s)
        clock = f"{moment:%H%M%S.%f}"[:-3]
        place = f"{_angle(latitude_deg, 2, 'NS')},{_angle(longitude_deg, 3, 'EW')}"
        return _sentence(f"GNRMC,{clock},A,{place},,,{moment:%d%m%y},,,A") + _sentence(
            f"GNGGA,{clock},{place},1,12,0.8,{elevation_m:.2f},M,46.0,M,,"
        )


def _angle(degrees: float, digits: int, sides: str) -> str:
    whole, minutes = divmod(round(abs(degrees) * 60, 6), 60)
    return f"{int(whole):0{digits}d}{minutes:09.6f},{sides[degrees < 0]}"


def _sentence(body: str) -> bytes:
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()
