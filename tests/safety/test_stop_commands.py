"""A command that makes things safer is always carried out, and waits for nothing."""

import signal
import subprocess

import pytest

from tests.field.stations import Listener
from tests.programs import EMDAQ, background
from tests.safety.systems import LONG_S, Lockin, Mmr, Tem
from tests.waiting import wait_until

LEADS_TO = {"estop": "fault", "stop": "idle", "pause": "paused"}
BACK_TO_IDLE = {"estop": "reset", "stop": "stop", "pause": "stop"}
LATER = "2999-01-01T00:00:00Z"


@pytest.fixture
def tem(station):
    return Tem(station, step_s=LONG_S)


def switch_off_with(tem, verb, send):
    tem.run_to_current()
    send()
    tem.wait_until_off()
    tem.wait_for(LEADS_TO[verb], energised=False)
    tem.do(BACK_TO_IDLE[verb])


def test_a_repeated_id_switches_off_again(station, tem):
    station.start()
    for verb in LEADS_TO:
        for _ in range(2):
            switch_off_with(tem, verb, lambda verb=verb: tem.send(verb, id=verb))
        wait_until(lambda verb=verb: len(station.client.replies.get(verb, [])) == 2)
        assert [reply["ok"] for reply in station.client.replies[verb]] == [True, True]


@pytest.mark.parametrize(
    ("fields", "reply_id"),
    [
        pytest.param({"id": "k"}, "k", id="no expiry"),
        pytest.param({"id": "k", "expires_utc": "2001-01-01T00:00:00Z"}, "k", id="expired"),
        pytest.param({"id": "k", "expires_utc": "soon", "name": 3, "why": "smoke"}, "k", id="malformed"),
        pytest.param({"id": 17, "expires_utc": LATER}, "17", id="numeric id"),
        pytest.param({"expires_utc": LATER}, None, id="no id"),
    ],
)
def test_the_other_fields_do_not_matter(station, tem, fields, reply_id):
    station.start()
    for verb in LEADS_TO:
        command = {"command": verb, **fields}
        switch_off_with(tem, verb, lambda command=command: station.client.publish("tem/command", command))
    # The client's own ids begin with c.
    replies = [reply for reply in station.client.on("tem/reply") if not reply["id"].startswith("c")]
    assert [(reply["id"], reply["ok"]) for reply in replies] == ([(reply_id, True)] * 3 if reply_id else [])


def test_a_retained_one_is_carried_out(station, tem):
    station.start()
    for verb in LEADS_TO:
        switch_off_with(tem, verb, lambda verb=verb: tem.send(verb, retain=True))
    tem.send("estop", retain=True)
    tem.wait_for("fault")
    tem.do("reset")
    station.restart()
    assert "emergency" in tem.wait_for("fault")["reason"]


def test_estop_does_not_wait_for_a_blocked_log(station, tem):
    station.start()
    tem.run_to_current()
    station.log.block()
    command_id = tem.send("estop")
    tem.wait_until_off()
    assert station.client.reply(command_id)["ok"]


def test_estop_is_answered_after_ctrl_z(station, tem):
    station.start()
    tem.run_to_current()
    station.process.send_signal(signal.SIGTSTP)
    assert tem.ask("estop")["ok"]
    assert not tem.source.on


def test_estop_passes_a_call_that_is_stuck_in_the_sources_driver(station, tem):
    station.wait_patiently_for(tem.source)
    station.start()
    tem.run_to_current()
    stuck = tem.source.hang("status", once=True)
    wait_until(lambda: stuck.hits)
    tem.send("estop")
    tem.wait_until_off()
    assert tem.source.changes[-1].by not in (tem.source.pulses[-1].by, "timer")


def hang_a_line_mark(station, system):
    station.wait_patiently_for(system.digitiser)
    station.start()
    system.run_to_current()
    stuck = system.digitiser.hang("now")
    system.send("line", name="L10")
    wait_until(lambda: stuck.hits)


@pytest.mark.parametrize("verb", ["stop", "pause"])
def test_it_does_not_wait_behind_a_mark_on_a_hung_digitiser(station, verb):
    mmr = Mmr(station, step_s=LONG_S, has_timer=False)
    hang_a_line_mark(station, mmr)
    mmr.send(verb)
    mmr.wait_until_off()
    wait_until(lambda: not mmr.relays.closed)
    assert mmr.relays.moves_under_current == []


def test_the_lease_does_not_wait_behind_a_mark_on_a_hung_digitiser(station):
    station.table["lease_s"] = 3
    mmr = Mmr(station, step_s=LONG_S, has_timer=False)
    hang_a_line_mark(station, mmr)
    mmr.wait_until_off()
    assert mmr.wait_for("paused", energised=False)["prompt"] is None


def will_of_a_dead_daemon(station):
    """After a power cut, the broker may send it when the next daemon is already connected."""
    station.start()
    wait_until(lambda: station.client.status.get("online"))
    station.kill()
    wait_until(lambda: not station.client.status["online"])
    return station.client.status


def test_ctl_estop_reaches_a_station_that_a_late_will_marks_offline(station, tem):
    will = will_of_a_dead_daemon(station)
    station.start()
    tem.run_to_current()
    station.process.send_signal(signal.SIGSTOP)  # so that it cannot correct its status first
    station.client.publish("status", will, retain=True).wait_for_publish(30)
    log = station.folder / "ctl.log"
    command = [*EMDAQ, "ctl", "estop", "--broker", station.url]
    with Listener(station.port) as listener, background(command, log, stdin=subprocess.DEVNULL) as ctl:
        wait_until(lambda: listener.on("/command") or ctl.poll() is not None)
        station.process.send_signal(signal.SIGCONT)
        assert ctl.wait(30) == 0, log.read_text()
    assert not tem.source.on


def test_a_late_will_is_corrected_before_the_next_status_is_due(station):
    hum = Lockin(station)
    will = will_of_a_dead_daemon(station)
    station.start()
    began_s = hum.digitiser.delivered_s
    for _ in range(3):
        heard = len(station.client.on("status"))
        station.client.publish("status", will, retain=True)
        wait_until(lambda heard=heard: will in station.client.on("status")[heard:])
        wait_until(lambda: station.client.status["online"])
    assert hum.digitiser.delivered_s - began_s < 9  # three regular ones span 10 s
