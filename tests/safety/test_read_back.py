"""The state says that current is off only on a fresh read-back."""

import pytest

from emdaq_drivers.roles import DeviceError
from tests.safety.instrument_server import ANY_CALL
from tests.safety.systems import Mmr
from tests.waiting import wait_until


@pytest.fixture
def mmr(station):
    mmr = Mmr(station)
    station.start()
    mmr.wait_for("idle", energised=False)
    return mmr


@pytest.mark.parametrize("when", ["in idle", "at a prompt"])
def test_current_switched_on_by_hand_is_switched_off_and_latches(station, mmr, when):
    if when == "at a prompt":
        mmr.run_to_prompt()
    mmr.source.switch_on_by_hand()
    mmr.wait_until_off()
    mmr.wait_for("fault", energised=False)
    mmr.do("stop")
    station.restart()
    mmr.wait_for("fault", energised=False)
    assert not mmr.ask("arm")["ok"]
    mmr.do("reset", "arm")


def test_stop_is_ok_only_with_the_source_off(mmr):
    mmr.source.switch_on_by_hand()
    mmr.ask("stop")
    assert not mmr.source.on
    mmr.source.raises("off", DeviceError("its output is stuck"))
    mmr.source.switch_on_by_hand()
    assert not mmr.ask("stop")["ok"]
    wait_until(lambda: mmr.state["energised"])


def test_ctrl_c_switches_off_what_a_hand_switched_on(station, mmr):
    mmr.source.switch_on_by_hand()
    station.interrupt()
    assert not mmr.source.on


def test_ctrl_c_exits_1_if_the_source_stays_on(station, mmr):
    mmr.source.raises("off", DeviceError("its output is stuck"))
    mmr.source.switch_on_by_hand()
    assert station.interrupt() == 1


def test_an_idle_source_that_stops_answering_counts_as_energised(station):
    mmr = Mmr(station)
    station.wait_patiently_for(mmr.source)
    station.start()
    mmr.wait_for("idle", energised=False)
    mmr.source.hang(ANY_CALL)
    wait_until(lambda: mmr.state["energised"])
    mmr.source.heal()
    wait_until(lambda: not mmr.state["energised"])
    assert mmr.source.pulses == []
