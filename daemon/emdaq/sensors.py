"""Keeps a sensor open and hands its measurements to the systems that use it."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from emdaq.clock import StationClock
from emdaq.device import Device
from emdaq.mqtt.messages import Gnss
from emdaq.tasks import Backoff
from emdaq_drivers.roles import DeviceError, Digitiser, Measurement, Sensor, Source, Switch

STALE_FIX_S = 3.0


class SensorUser(Protocol):
    def measured(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        """`arrived_s` is by `time.monotonic`."""

    def set_condition(self, key: str, warning: str | None) -> None: ...


class LastFix:
    """Hears the station's sensors as a system does, for the status."""

    def __init__(self) -> None:
        self._place: tuple[object, object] | None = None
        self._heard_at = 0.0

    def measured(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        if measurement.kind == "position":
            self._place = measurement.values.get("latitude_deg"), measurement.values.get("longitude_deg")
            self._heard_at = arrived_s

    def set_condition(self, key: str, warning: str | None) -> None:
        pass

    def gnss(self) -> Gnss | None:
        if self._place is None:
            return None
        if self._place[0] is None or time.monotonic() - self._heard_at > STALE_FIX_S:
            return Gnss(fix=False)
        return Gnss.model_validate(
            {"fix": True, "latitude_deg": self._place[0], "longitude_deg": self._place[1]}
        )


async def follow_sensor(sensor: Device[Sensor], users: Sequence[SensorUser], clock: StationClock) -> None:
    """A lost sensor is a warning and not a fault: the measurements go on without it."""
    retry, loop = Backoff(0.2, 5.0), asyncio.get_running_loop()
    arrived: deque[tuple[Measurement, float]] = deque()
    ended = threading.Event()

    def hand_out() -> None:
        retry.succeeded()
        while arrived:
            try:
                _hand_out(sensor.name, *arrived.popleft(), users, clock)
            except Exception as error:  # anyone's driver may have made it
                _tell(users, sensor.name, f"{sensor.name} gave a measurement that cannot be used: {error}")

    def listen(driver: Sensor) -> None:
        """Never waits for the event loop: behind a busy one, measurements would pile up and be timed late."""
        while not ended.is_set():
            if measurement := driver.read():
                arrived.append((measurement, time.monotonic()))
                if len(arrived) == 1:  # waking the loop gives up the interpreter, for milliseconds
                    loop.call_soon_threadsafe(hand_out)
            if isinstance(driver, Digitiser | Source | Switch):
                return  # its other commands need this thread

    try:
        while True:
            try:
                await sensor.call(listen)
            except DeviceError as error:
                _tell(users, sensor.name, f"sensor lost: {error}")
                await sensor.close()
                await retry.wait()
    finally:
        ended.set()
        await sensor.close()


def _tell(users: Sequence[SensorUser], name: str, warning: str | None) -> None:
    for user in users:
        user.set_condition(name, warning)


def _hand_out(
    name: str, measurement: Measurement, arrived_s: float, users: Sequence[SensorUser], clock: StationClock
) -> None:
    is_position = measurement.kind == "position"
    if is_position and isinstance(time_utc := measurement.values.get("time_utc"), str):
        clock.hear(datetime.fromisoformat(time_utc))
    no_fix = is_position and measurement.values.get("latitude_deg") is None
    _tell(users, name, f"{name} has no fix; give its antenna a clear sky" if no_fix else None)
    for user in users:
        user.measured(name, measurement, arrived_s)
