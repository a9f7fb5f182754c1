"""Two things go wrong at once, or an instrument is slow."""

import os
import shutil
import subprocess
import time

import pytest

from emdaq_drivers.roles import DeviceError
from tests.programs import EMDAQ
from tests.safety import instruments
from tests.safety.station import OUTSIDE
from tests.safety.systems import LONG_S, Mmr, Tem
from tests.waiting import wait_until


def make_slow(instrument, call, *, before_s=0.0, after_s=0.0):
    act = getattr(instrument, f"_{call}")

    def slow(*arguments):
        time.sleep(before_s)
        answer = act(*arguments)
        time.sleep(after_s)
        return answer

    setattr(instrument, f"_{call}", slow)


def test_a_hand_while_the_daemon_loads_is_seen_and_latches(station):
    tem = Tem(station, step_s=LONG_S, autostart=True)
    read = tem.source._status

    def switch_on_after_the_first_read_back(by):
        status, tem.source._status = read(by), read
        tem.source.switch_on_by_hand()
        return status

    tem.source._status = switch_on_after_the_first_read_back
    station.start()
    assert "was found on" in tem.wait_for("fault", energised=False)["reason"]
    assert [pulse.by for pulse in tem.source.pulses] == ["hand"]


def test_an_emergency_stop_passes_a_status_that_hangs_on_both_connections(station):
    tem = Tem(station)
    station.wait_patiently_for(tem.source)
    station.start()
    hang = tem.source.hang("status")
    wait_until(lambda: hang.hits >= 2)
    tem.source.switch_on_by_hand()
    tem.send("estop")
    tem.wait_until_off()


@pytest.mark.parametrize(
    ("right", "wrong"), [("has_timer = true", 'timeout_s = "2s"'), ("lease_s = 3600", "lease_s = long")]
)
def test_a_mistake_in_the_sources_table_or_in_the_syntax_does_not_keep_it_on(
    station, monkeypatch, right, wrong
):
    mmr = Mmr(station)
    mmr.source.switch_on_by_hand()
    write = type(station.path).write_text
    monkeypatch.setattr(
        type(station.path), "write_text", lambda path, text: write(path, text.replace(right, wrong))
    )
    assert station.launch().wait(60) == 2
    assert not mmr.source.on


def test_a_source_that_cannot_be_built_is_named(station):
    mmr = Mmr(station)
    del station.table["devices"][mmr.source.name]["port"]
    assert station.launch().wait(60) == 2
    assert "mmr-source was not read back as off" in station.log.text


def test_a_copy_of_a_running_station_file_leaves_the_devices_alone(station):
    tem = Tem(station, step_s=LONG_S, autostart=True)
    station.start()
    tem.wait_for_current()
    (elsewhere := station.folder / "copy").mkdir()
    path = os.pathsep.join([str(OUTSIDE), os.environ.get("PYTHONPATH", "")])
    command = [*EMDAQ, "run", shutil.copy(station.path, elsewhere), "--headless"]
    copy = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": path})
    assert (copy.returncode, "another emdaq" in copy.stderr) == (2, True)
    assert (tem.source.on, len(tem.source.changes)) == (True, 1)


def test_a_sources_own_timer_is_not_taken_for_a_hand(station):
    tem = Tem(station, step_s=1.0, autostart=True)
    make_slow(tem.source, "energise", after_s=0.6)
    tem.digitiser.returns("read", None)
    station.start()
    (reason,) = wait_until(lambda: [s["reason"] for s in tem.states() if s["state"] == "fault"][:1])
    assert "deadline" in reason
    assert tem.source.changes[1].by == "timer"


@pytest.mark.parametrize("cause", ["read", "disk"])
def test_a_stop_that_waits_for_a_stall_says_that_nothing_is_recorded(station, cause):
    tem = Tem(station, step_s=LONG_S)
    station.start()
    tem.run_to_current()
    if cause == "read":
        hang = tem.digitiser.hang("read")
        wait_until(lambda: hang.hits)
    else:
        station.disk.stall(tem.name)
    tem.send("stop")
    wait_until(lambda: any(word in tem.warnings for word in ("no samples", "disk has stalled")))


def test_a_source_with_a_slow_status_can_be_armed(station):
    mmr = Mmr(station)
    make_slow(mmr.source, "status", before_s=1.8)
    station.start()
    mmr.wait_for("idle", reason=None)
    mmr.do("arm")


def test_long_blocks_do_not_overrun_a_step_that_just_fits_the_duty(station, monkeypatch):
    monkeypatch.setattr(instruments, "BLOCK_S", 1.5)
    tem = Tem(station, step_s=2.9, autostart=True)
    tem.table["limits"] |= {"max_duty": 0.3, "duty_window_s": 11}
    station.start()
    wait_until(lambda: tem.results() or tem.state["state"] == "fault")
    assert "fault" not in [state["state"] for state in tem.states()]


@pytest.mark.parametrize("verb", ["arm", "stop", "pause", "reset"])
def test_a_hand_just_before_a_command_latches(station, verb):
    tem = Tem(station)
    station.start()
    tem.source.switch_on_by_hand()
    tem.ask(verb)
    assert not tem.source.on
    assert "was found on" in str(tem.states())


def test_a_hand_between_an_off_and_its_read_back_latches(station, monkeypatch):
    tem = Tem(station)
    station.start()
    answer, hands = tem.source.answer, [tem.source.switch_on_by_hand]

    def answer_then_switch_on(by, call, *others):
        reply = answer(by, call, *others)
        if call == "off" and hands:
            hands.pop()()
        return reply

    monkeypatch.setattr(tem.source, "answer", answer_then_switch_on)
    tem.ask("arm")
    tem.wait_until_off()
    assert not hands
    assert "was found on" in str(tem.states())


def test_a_source_whose_power_was_cut_for_long_does_not_come_on_when_it_is_back(station):
    tem = Tem(station, step_s=LONG_S, autostart=True)
    station.start()
    tem.wait_for_current()
    no_power = tem.source.raises("*", DeviceError("no answer"))
    tem.source.switch_off_by_hand()
    assert tem.wait_for("fault")["auto_restart"]
    tem.wait_for("fault", auto_restart=False, timeout_s=60)
    no_power.heal()
    tem.wait_for("idle")
    station.restart()
    assert "does not start by itself" in tem.wait_for("idle", energised=False)["reason"]
    assert len(tem.source.pulses) == 1


@pytest.mark.parametrize(
    "how", [("stop", "TEM"), ("ESTOP",), ("estop", "tme"), b'{"Command": "Stop"}', b"{id:1,command:estop}"]
)
def test_a_hurried_stop_is_understood(station, how):
    tem = Tem(station, step_s=LONG_S, autostart=True)
    station.start()
    tem.wait_for_current()
    station.client.publish("tem/command", how) if isinstance(how, bytes) else station.ctl(*how)
    tem.wait_until_off()


def test_an_echo_of_its_predecessor_does_not_end_the_daemon(station):
    tem = Tem(station)
    station.start()
    earlier = wait_until(lambda: station.client.status) | {"uptime_s": 9999}
    station.restart()
    wait_until(
        lambda: station.client.status["online"] and station.client.status["instance"] != earlier["instance"]
    )
    since_s = time.monotonic()
    station.client.publish("status", earlier, retain=True)
    wait_until(lambda: tem.states(since_s))  # it has published its own again
    tem.do("arm")
