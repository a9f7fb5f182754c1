"""The state is "running" only while samples reach the disk, and no error or reply is lost."""

import shutil

import pytest

from tests.safety.systems import Lockin, Mmr
from tests.waiting import wait_until

BURST = 5900


def test_a_deleted_run_folder_is_a_fault_and_a_new_run_begins(station):
    hum = Lockin(station)
    station.start()
    run = hum.wait_for("running")["run"]
    wait_until(hum.results)
    shutil.rmtree(station.data_dir / run)
    wait_until(lambda: hum.state["state"] == "running" and hum.state["run"] != run and hum.warnings)
    assert "fault" in [state["state"] for state in hum.states()]
    assert (station.data_dir / hum.state["run"]).is_dir()


def test_a_stalled_disk_gives_a_warning_and_then_a_fault(station):
    hum, other = Lockin(station), Lockin(station, "other")
    station.start()
    wait_until(hum.results)
    station.disk.stall("hum")
    assert "disk" in hum.wait_for("fault")["reason"]
    assert any(state["state"] == "running" and state["warnings"] for state in hum.states())
    count = len(other.results())
    wait_until(lambda: len(other.results()) > count)
    assert other.state["state"] == "running"


@pytest.fixture
def doomed(station):
    """A run whose last write will fail, and no earlier one: at a prompt, no results are written."""
    mmr = Mmr(station)
    station.start()
    mmr.run_to_prompt()
    station.disk.fill("results")
    return mmr


def test_a_failed_last_write_is_told_at_stop(doomed):
    reply = doomed.ask("stop")
    doomed.wait_for("idle", "fault")
    assert "No space left" in f"{reply['error']} {doomed.warnings}"


def test_a_failed_last_write_is_told_after_an_emergency_stop(doomed):
    doomed.ask("estop")
    wait_until(lambda: "No space left" in f"{doomed.state['reason']} {doomed.warnings}")
    assert "emergency" in doomed.state["reason"]


def test_a_failed_last_write_is_told_at_exit(station, doomed):
    assert station.interrupt() == 1
    assert "No space left" in station.log.text


def test_every_command_of_a_burst_gets_its_reply(station):
    hum = Lockin(station)
    station.start()
    hum.wait_for("running")
    ids = [hum.send("renew") for _ in range(BURST)]
    station.client.reply(ids[-1], timeout_s=120)
    hum.do("renew")
    assert sum(each in station.client.replies for each in ids) == BURST
