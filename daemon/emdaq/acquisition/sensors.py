"""Keeps a sensor open and hands its measurements to the systems that use it."""

import asyncio
import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Protocol

from emdaq.hardware.device import Connection, Device
from emdaq.hardware.driver_contract import checked_measurement, safe_text
from emdaq.protocol.messages import Gnss
from emdaq.runtime.clock import StationClock
from emdaq.runtime.tasks import Backoff
from emdaq.runtime.threads import call_in_loop
from emdaq_drivers.roles import DeviceError, Digitiser, Measurement, Sensor, Source, Switch
from emdaq_dsp.errors import InputError

STALE_FIX_S = 3.0
MAX_WAITING = 10_000
BATCH = 200
SHORTEST_READ_S = 0.001
"""A driver that gives nothing and returns at once must not take the interpreter from the others."""
CLOSE_WAIT_S = 1.0
GNSS_YEARS = range(1980, 2200)


class SensorUser(Protocol):
    """Whoever gets a sensor's measurements and warnings."""

    def measured(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        """`arrived_s` is by `time.monotonic`."""

    def set_condition(self, key: str, warning: str | None) -> None: ...


class LastFix:
    """Remembers the newest GNSS position.

    Hears the station's sensors as a system does, for the status.
    """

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
    """Never returns. A sensor's faults are warnings: the measurements go on without it."""
    retry = Backoff(0.2, 5.0)

    def hand_out(measurement: Measurement, problem: str | None, arrived_s: float) -> None:
        retry.succeeded()
        _hand_out(sensor.name, measurement, problem, arrived_s, users, clock)

    listener = _Listener(hand_out)
    try:
        while True:
            try:
                await sensor.wait(sensor.submit(listener.listen))
            except (DeviceError, InputError) as error:
                _tell(users, sensor.name, f"sensor lost: {safe_text(error)}")
                await sensor.close()
                await retry.wait()
    finally:
        listener.ended.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_WAIT_S):
                await sensor.close()


class _Listener:
    """Never waits for the event loop: behind a busy one, measurements would pile up and be timed late."""

    def __init__(self, hand_out: Callable[[Measurement, str | None, float], None]) -> None:
        self.ended = threading.Event()
        self._hand_out = hand_out
        self._loop = asyncio.get_running_loop()
        self._arrived: deque[tuple[Measurement, str | None, float]] = deque()

    def listen(self, connection: Connection[Sensor]) -> None:
        driver = connection.open()
        while not (self.ended.is_set() or connection.abandoned):
            connection.allow_time()
            asked_s = time.monotonic()
            given, arrived_s = driver.read(), time.monotonic()
            if given is not None:
                self._arrived.append((*checked_measurement(given), arrived_s))
                if len(self._arrived) == 1:  # waking the loop gives up the interpreter, for milliseconds
                    call_in_loop(self._loop, self._pass_on)
            elif arrived_s - asked_s < SHORTEST_READ_S:
                self.ended.wait(SHORTEST_READ_S)
            if len(self._arrived) > MAX_WAITING:
                raise DeviceError("it gives measurements faster than emdaq can take them; lower its rate")
            if isinstance(driver, Digitiser | Source | Switch):
                return  # its other commands need this thread

    def _pass_on(self) -> None:
        for _ in range(min(len(self._arrived), BATCH)):
            self._hand_out(*self._arrived.popleft())
        if self._arrived:
            self._loop.call_soon(self._pass_on)


def _tell(users: Sequence[SensorUser], name: str, warning: str | None) -> None:
    for user in users:
        user.set_condition(f"sensor:{name}", warning)


def _hand_out(
    name: str,
    measurement: Measurement,
    problem: str | None,
    arrived_s: float,
    users: Sequence[SensorUser],
    clock: StationClock,
) -> None:
    warning = None
    if measurement.kind == "position":
        if measurement.values.get("latitude_deg") is None:
            warning = f"{name} has no fix; give its antenna a clear sky"
        if time_utc := measurement.values.get("time_utc"):
            try:
                clock.hear(_gnss_time(time_utc))
            except ValueError:
                problem = "time_utc is not a possible time in ISO 8601"
    _tell(users, name, f"{name} gave a value that cannot be used: {problem}" if problem else warning)
    for user in users:
        user.measured(name, measurement, arrived_s)


def _gnss_time(given: object) -> datetime:
    time_utc = datetime.fromisoformat(str(given))
    if time_utc.year not in GNSS_YEARS:
        raise ValueError(given)
    return time_utc if time_utc.tzinfo else time_utc.replace(tzinfo=UTC)
