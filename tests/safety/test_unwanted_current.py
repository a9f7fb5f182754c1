"""Only a person undoes what a person did, and a command that energises is judged when it would."""

from datetime import UTC, datetime

import pytest

from emdaq_drivers.roles import DeviceError
from tests.safety.client import expiry
from tests.safety.systems import LONG_S, Lockin, Mmr, Tem
from tests.waiting import wait_until

SETTLE_S = 1.0
"""Recorded by another system. An unattended one that may go on is on again in a third of this."""


@pytest.fixture
def hum(station):
    return Lockin(station)


@pytest.fixture
def unattended(station, hum):
    tem = Tem(station, step_s=LONG_S, autostart=True)
    station.start()
    tem.wait_for_current()
    return tem


def test_a_crash_alone_does_not_end_unattended_work(station, unattended):
    station.restart()
    unattended.wait_for_current()
    assert [change.what for change in unattended.source.changes] == ["on", "off", "on"]


def test_a_source_switched_off_by_hand_stays_off(station, hum, unattended):
    unattended.source.switch_off_by_hand()
    wait_until(lambda: any(state["state"] == "fault" for state in unattended.states()))
    hum.record_for(SETTLE_S)
    assert (unattended.state["state"], len(unattended.source.pulses)) == ("fault", 1)
    station.restart()
    hum.record_for(SETTLE_S)
    assert (unattended.state["state"], len(unattended.source.pulses)) == ("fault", 1)


@pytest.mark.parametrize(
    ("verb", "disk", "state"),
    [
        ("pause", "sound", "idle"),
        ("stop", "sound", "idle"),
        ("stop", "full", "idle"),
        ("estop", "full", "fault"),
    ],
)
def test_the_crews_command_outlasts_a_crash(station, hum, unattended, verb, disk, state):
    if disk == "full":
        station.disk.fill()
    unattended.ask(verb)
    station.kill()
    station.disk.heal()
    station.start()
    hum.record_for(SETTLE_S)
    assert len(unattended.source.pulses) == 1
    assert unattended.state["state"] == state
    unattended.do("reset", "arm", "start")
    unattended.wait_for_current()


def test_pause_between_two_readings_keeps_the_next_from_energising(station):
    mmr = Mmr(station)
    station.start()
    mmr.run_to_prompt()
    station.disk.stall("results")  # holds the run between the first reading and the second
    mmr.do("continue")
    wait_until(lambda: len(mmr.source.pulses) == 2 and station.disk.has_stalled)
    command_id = mmr.send("pause")
    mmr.do("renew")  # commands arrive in order
    station.disk.heal()
    reply = station.client.reply(command_id)
    assert reply["ok"], reply
    wait_until(mmr.results)
    mmr.record_for(SETTLE_S)
    assert (mmr.state["state"], len(mmr.source.pulses), mmr.relays.closed) == ("paused", 2, set())
    mmr.do("continue")
    wait_until(lambda: len(mmr.source.pulses) > 2)


@pytest.mark.parametrize("verb", ["stop", "pause"])
def test_a_command_during_a_reconnection_lets_no_pulse_through(station, hum, unattended, verb):
    opening = unattended.digitiser.hang("open")
    unattended.digitiser.raises("read", DeviceError("its cable is out"), once=True)
    wait_until(lambda: opening.hits)
    for _ in range(3):  # commands ahead of it in a queue give a pulse the time
        unattended.send("fiducial")
    command_id = unattended.send(verb)
    hum.do("renew")  # commands arrive in order
    opening.heal()
    reply = station.client.reply(command_id)
    hum.record_for(SETTLE_S)
    assert len(unattended.source.pulses) == 1
    assert reply["ok"], reply
    unattended.wait_for("idle")


@pytest.fixture
def arming(station):
    """An MMR system whose `arm` waits for the relays, so that later commands queue."""
    mmr = Mmr(station)
    station.wait_patiently_for(mmr.relays)
    station.start()
    mmr.wait_for("idle", energised=False)
    stuck = mmr.relays.hang("set_closed")
    mmr.send("arm")
    wait_until(lambda: stuck.hits)
    return mmr


def test_a_start_that_expires_in_the_queue_is_refused(station, arming):
    expires_utc = expiry(1)
    command_id = arming.send("start", expires_utc=expires_utc)
    wait_until(lambda: datetime.now(UTC) > datetime.fromisoformat(expires_utc))
    arming.relays.heal()
    reply = station.client.reply(command_id)
    assert not reply["ok"]
    assert "expired" in reply["error"]
    assert arming.state["run"] is None


@pytest.mark.parametrize("verb", ["stop", "pause"])
def test_a_later_command_cancels_a_start_that_still_waits(station, arming, verb):
    start_id, later_id = arming.send("start"), arming.send(verb)
    arming.do("renew")  # commands arrive in order
    arming.relays.heal()
    assert [station.client.reply(each)["ok"] for each in (start_id, later_id)] == [False, True]
    assert arming.state["run"] is None


def test_the_duty_cycle_history_outlasts_a_crash(station):
    tem = Tem(station, step_s=0.6, autostart=True)
    tem.table["limits"] |= {"max_duty": 0.001, "duty_window_s": 1000}  # room for one step
    station.start()
    wait_until(lambda: "resting" in tem.warnings)
    station.restart()
    wait_until(lambda: "resting" in tem.warnings)
    assert len(tem.source.pulses) == 1


@pytest.mark.parametrize("embedded", [False, True], ids=["mosquitto", "embedded"])
def test_a_retained_command_is_refused_though_the_daemon_is_connected(new_station, embedded):
    station = new_station(embedded=embedded)
    tem = Tem(station)
    station.start()
    for verb in ("arm", "start"):
        reply = tem.ask(verb, retain=True)
        assert not reply["ok"]
        assert "retain" in reply["error"]
        if verb == "arm":
            tem.do("arm")
    assert "running" not in [state["state"] for state in tem.states()]
    assert tem.source.pulses == []
