"""A measurement belongs to the sample of its arrival, however long it then waits."""

import asyncio
import threading
import time
from types import SimpleNamespace

import pytest

from emdaq.acquisition import measurement_timer, sensors
from emdaq.hardware.device import Device
from emdaq.runtime.clock import StationClock
from emdaq.runtime.tasks import first_to_end
from emdaq_drivers.roles import Identity, Measurement
from tests.waiting import eventually


@pytest.mark.parametrize("speed", [1, 40])
async def test_time_in_the_queue_does_not_count(monkeypatch, speed):
    wall = SimpleNamespace(now_s=1.0, monotonic=lambda: wall.now_s)
    monkeypatch.setattr(measurement_timer, "time", wall)
    driver = SimpleNamespace(open=lambda: Identity("", "bird"), now=lambda: int(100 * speed * wall.now_s) + 1)
    events, stream = [], SimpleNamespace(rate_hz=100.0)
    acquisition = SimpleNamespace(note=events.append, digitiser=Device("bird", "mock", driver), stream=stream)
    timer = measurement_timer.MeasurementTimer(acquisition, print)
    timing = asyncio.create_task(timer.keep_recording())
    timer.add("laser", Measurement("altitude", {}), 1.0)
    await eventually(lambda: events)
    wall.now_s = 1.5
    for arrived_s in (1.102, 1.377):
        timer.add("laser", Measurement("altitude", {}), arrived_s)
    await eventually(lambda: len(events) == 3)
    timing.cancel()
    assert [event.index for event in events[1:]] == pytest.approx([110.2 * speed, 137.7 * speed], abs=1)


async def test_a_busy_event_loop_does_not_delay_the_timing_of_measurements():
    waiting = [m for height_m in range(500) for m in (None, Measurement("altitude", {"height_m": height_m}))]
    all_read, heard, freed_s = threading.Event(), [], []

    def measured(sensor, measurement, arrived_s):
        if not freed_s:
            all_read.wait(10)  # holds the loop up
            freed_s.append(time.monotonic())
        heard.append((measurement.values["height_m"], arrived_s <= freed_s[0]))

    driver = SimpleNamespace(
        open=lambda: Identity("", "laser"),
        close=lambda: None,
        read=lambda: waiting.pop(0) if waiting else all_read.set(),
    )
    user = SimpleNamespace(measured=measured, set_condition=lambda *_: None)
    following = sensors.follow_sensor(Device("laser", "mock", driver), [user], StationClock())
    await first_to_end(following, eventually(lambda: len(heard) == 500))
    assert heard == [(height_m, True) for height_m in range(500)]


async def test_a_measurement_that_cannot_be_used_is_a_warning():
    given, warnings = iter([Measurement("position", {"time_utc": "noon"})]), []
    driver = SimpleNamespace(
        open=lambda: Identity("", "gnss"), close=lambda: None, read=lambda: next(given, None)
    )
    user = SimpleNamespace(
        measured=lambda *_: None, set_condition=lambda key, warning: warnings.append(warning)
    )
    following = sensors.follow_sensor(Device("gnss", "mock", driver), [user], StationClock())
    await first_to_end(following, eventually(lambda: warnings))
    assert "cannot be used: time_utc" in warnings[0]
