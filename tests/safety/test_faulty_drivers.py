"""A driver can harm only its own device, whatever it raises, returns, or fails to return."""

import numpy as np
import pytest

from emdaq_drivers.roles import DeviceError, Measurement
from tests.safety.systems import LONG_S, Lockin, Mmr
from tests.waiting import wait_until


def first_fault(system):
    """It may have been cleared since."""
    return wait_until(lambda: [state for state in system.states() if state["state"] == "fault"])[0]


def test_a_hung_read_gives_a_warning_and_then_a_fault(station):
    hum, other = Lockin(station), Lockin(station, "other")
    station.start()
    hum.record_for(0.2)
    hum.digitiser.hang("read")
    assert hum.digitiser.name in first_fault(hum)["reason"]
    assert any(state["state"] == "running" and state["warnings"] for state in hum.states())
    other.record_for(0.2)
    assert (other.state["state"], other.warnings) == ("running", "")


def test_a_hung_read_does_not_block_the_exit(station):
    hum = Lockin(station)
    station.start()
    stuck = hum.digitiser.hang("read")
    wait_until(lambda: stuck.hits)
    assert station.interrupt() in (0, 1)
    wait_until(lambda: not station.client.status["online"])


@pytest.mark.parametrize("error", [ValueError("bad checksum"), SystemExit(3)], ids=["ValueError", "exit"])
def test_a_sensor_that_raises_is_a_warning_until_it_is_back(station, error):
    hum = Lockin(station)
    sensor = hum.add_sensor()
    station.start()
    run = hum.wait_for("running")["run"]
    sensor.raises("read", error)
    wait_until(lambda: sensor.name in hum.warnings or station.process.poll() is not None)
    assert station.process.poll() is None
    sensor.heal()
    wait_until(lambda: not hum.warnings)
    assert (hum.state["state"], hum.state["run"]) == ("running", run)


@pytest.mark.parametrize(
    ("kind", "name", "given", "stored"),
    [
        pytest.param("position", "latitude_deg", "", None, id="empty latitude"),
        pytest.param("altitude", "altitude_m", float("nan"), None, id="NaN"),
        pytest.param("altitude", "altitude_m", np.float32(30.5), 30.5, id="float32"),
    ],
)
def test_a_sensors_odd_value_is_stored_and_the_run_goes_on(station, kind, name, given, stored):
    hum = Lockin(station)
    hum.add_sensor().measurement = Measurement(kind, {name: given, "longitude_deg": 7.0})
    station.start()
    wait_until(lambda: hum.results() or hum.state["state"] == "fault" or station.process.poll() is not None)
    assert station.process.poll() is None
    assert "fault" not in [state["state"] for state in hum.states()]
    hum.record_for(0.6)  # the status looks at the last fix twice a second
    assert station.interrupt() == 0
    assert {event[name] for event in hum.events(kind)} == {stored}


def test_a_close_that_raises_does_not_block_the_exit(station):
    mmr, idle = Mmr(station, step_s=LONG_S), Lockin(station, autostart=False)
    sensor = mmr.add_sensor()
    station.start()
    mmr.run_to_current()
    mmr.relays.settle_s = 0.5  # so that the first close fails while this run is still ending
    for instrument in (idle.digitiser, mmr.source, mmr.relays, mmr.digitiser, sensor):
        instrument.raises("close", RuntimeError("the handle is stale"))
    assert station.interrupt() == 0
    assert (mmr.source.on, mmr.relays.closed) == (False, set())
    wait_until(lambda: not station.client.status["online"])


def test_a_close_that_raises_does_not_block_a_reconnection(station):
    hum = Lockin(station)
    station.start()
    run = hum.wait_for("running")["run"]
    hum.digitiser.raises("close", RuntimeError("the handle is stale"))
    hum.digitiser.raises("read", DeviceError("its cable is out"), once=True)
    wait_until(lambda: hum.state["state"] == "running" and hum.state["run"] != run)
    assert station.interrupt() == 0


@pytest.mark.parametrize(
    ("role", "call", "error"),
    [
        ("digitiser", "read", ConnectionResetError(104, "Connection reset by peer")),
        ("source", "status", BrokenPipeError(32, "Broken pipe")),
        ("relays", "set_closed", SystemExit(3)),
    ],
)
def test_any_exception_is_a_fault_of_its_device_and_is_retried(station, role, call, error):
    mmr = Mmr(station, step_s=LONG_S)
    device = getattr(mmr, role)
    station.start()
    mmr.run_to_current()
    device.raises(call, error)
    if role == "relays":
        mmr.send("pause")
    reason = first_fault(mmr)["reason"]
    assert device.name in reason
    assert "cannot record" not in reason
    mmr.wait_until_off()
    device.heal()
    mmr.wait_for("idle", energised=False)
    assert (mmr.relays.closed, mmr.relays.moves_under_current) == (set(), [])
