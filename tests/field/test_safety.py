"""However a run ends, the simulated current ends and the relays open."""

import asyncio
import contextlib
import signal
import sys
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from emdaq.acquisition.monitoring import PacedScope
from emdaq.control.queued_commands import QueuedCommands
from emdaq.control.system import System
from emdaq.hardware.duty import DutyCycle
from emdaq.methods.mmr.procedure import MmrSurvey
from emdaq.recording.runs import run_folders
from emdaq_drivers.framed.transmitter import FramedTransmitter
from emdaq_drivers.roles import DeviceError, Drive
from tests.field.stations import Listener, at, daemon
from tests.programs import EMDAQ, background, emdaq, mosquitto
from tests.rig import Rig
from tests.waiting import eventually, wait_until


@pytest.fixture
def rig(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["mmr"], speed=1)
    rig.change(procedure={"signal_s": 100.0})
    return rig


def is_safe(rig):
    circuit = rig.scene.circuit
    return not circuit.energised and not any(circuit.closed(box) for box in ("box1", "box2", "box3"))


def spells(circuit):
    """When current began and ended, in world time."""
    steps = pairwise(circuit.history.changes(0))
    edges = [time_s for (_, old), (time_s, new) in steps if bool(old.excitation) != bool(new.excitation)]
    return list(zip(edges[::2], edges[1::2], strict=False))


async def energise(rig):
    await rig.do("arm", "start")
    await eventually(lambda: rig.scene.circuit.energised)


@contextlib.contextmanager
def real_daemon(rig, port, **keys):
    rig.table |= {"mqtt": at(port), **keys}
    with Listener(port) as office:
        started_utc = datetime.now(UTC).isoformat()  # a retained state is older
        with daemon(rig.write()) as process:
            wait_until(lambda: office.last("/state").get("time_utc", "") > started_utc)
            yield process, office


def energise_by_ctl(rig, port, office):
    broker = ("--broker", at(port)["broker"])
    for verb in ("arm", "start"):
        assert emdaq("ctl", verb, *broker).returncode == 0
    wait_until(lambda: office.last("/state")["prompt"])
    assert emdaq("ctl", "continue", *broker).returncode == 0
    wait_until(lambda: rig.scene.circuit.energised)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_safe(rig, tmp_path, number):
    with mosquitto(tmp_path) as port, real_daemon(rig, port) as (process, office):
        energise_by_ctl(rig, port, office)
        process.send_signal(number)
        assert process.wait(60) == 0
    assert is_safe(rig)
    assert rig.world.unsafe_acts == []


async def test_no_run_begins_by_itself_once_the_daemon_is_shutting_down(rig, monkeypatch):
    rig.table["unattended"] = True
    rig.change(autostart=True)
    arm, supervise, systems, endings = QueuedCommands.arm, System.supervise, [], []

    async def arm_as_a_signal_comes(commands, check):
        endings.append(asyncio.create_task(systems[0].wind_down()))
        await arm(commands, check)

    monkeypatch.setattr(System, "supervise", lambda *given: (systems.append(given[0]), supervise(*given)))
    monkeypatch.setattr(QueuedCommands, "arm", arm_as_a_signal_comes)
    async with rig.running():
        await eventually(lambda: endings and endings[0].done())
    assert run_folders(rig.data_dir) == []


def test_after_kill_9_the_sources_timer_ends_the_current_and_a_restart_makes_safe_and_waits(rig, tmp_path):
    with mosquitto(tmp_path) as port:
        with real_daemon(rig, port) as (process, office):
            energise_by_ctl(rig, port, office)
            process.kill()
            process.wait()
        assert rig.scene.circuit.energised
        rig.world.speed = 100
        wait_until(lambda: not rig.scene.circuit.energised)
        assert rig.scene.circuit.conducts()
        rig.world.speed = 1
        with real_daemon(rig, port) as (_, office):
            assert (office.last("/state")["state"], is_safe(rig)) == ("idle", True)
    assert len(spells(rig.scene.circuit)) == 1
    assert rig.world.unsafe_acts == []


async def test_a_source_left_on_is_switched_off_before_the_relays_open(rig):
    rig.scene.circuit.set_closed("box1", frozenset({0, 17}))
    source = rig.bench.driver(rig.table["devices"]["generator"])
    source.open()
    source.energise(Drive("sine", 25.0, 0.1, 300.0, 600.0))
    source.close()
    async with rig.running():
        assert is_safe(rig)


async def test_an_emergency_stop_outlasts_a_restart_even_when_unattended(rig):
    rig.table["unattended"] = True
    rig.change(autostart=True)
    async with rig.running():
        await eventually(lambda: rig.scene.circuit.energised)
        await rig.do("estop")
    async with rig.running():
        assert (rig.state.state, rig.state.reason[:14]) == ("fault", "emergency stop")
        await rig.do("reset")
        assert rig.state.state == "idle"
    assert len(spells(rig.scene.circuit)) == 1
    async with rig.running():  # a reset clears the fault, but only a start permits current
        assert (rig.state.state, "does not start by itself" in rig.state.reason) == ("idle", True)
        await energise(rig)
    async with rig.running():
        await eventually(lambda: rig.scene.circuit.energised)


@pytest.mark.parametrize("failure", [ZeroDivisionError, asyncio.CancelledError])
async def test_an_exception_or_a_cancelled_task_in_a_procedure_ends_safe(rig, monkeypatch, failure):
    async def conduct(self, run):
        await run.gate.connect({"a": 1, "b": 2})
        self.current = run.gate.current("sine", 25.0, 0.1, 60.0)
        await self.current.__aenter__()  # and never left
        raise failure

    monkeypatch.setattr(MmrSurvey, "conduct", conduct)
    async with rig.running():
        await rig.do("arm")
        await rig.send("start")
        await eventually(lambda: rig.state.state == "fault" and not rig.state.energised and is_safe(rig))
        assert "internal error" in rig.state.reason
    assert len(spells(rig.scene.circuit)) == 1


async def test_a_failure_of_the_idle_monitor_can_be_reset(rig, monkeypatch):
    fed = []

    def feed(self, block):
        fed.append(block)
        raise ZeroDivisionError

    monkeypatch.setattr(PacedScope, "feed", feed)
    async with rig.running():
        await rig.do("monitor")
        await eventually(lambda: fed)
        await rig.do("arm")
        assert "internal error" in (await rig.send("start")).error
        await rig.do("reset")


async def test_an_open_circuit_between_electrodes_waits_for_the_crew_with_all_off(rig):
    rig.world.speed = 20
    rig.change(procedure={"signal_s": 2.0})
    rig.scene.circuit.set_broken(True)
    async with rig.running(crew_answers=False):
        await rig.do("arm", "start")
        await rig.reaches("paused")
        await rig.do("continue")
        await eventually(lambda: "Open circuit" in (rig.state.reason or ""))
        assert is_safe(rig)
        assert len(spells(rig.scene.circuit)) == 1


async def test_only_continue_answers_the_prompt_of_an_open_circuit(rig):
    rig.world.speed = 20
    rig.change(procedure={"signal_s": 2.0})

    def prompts():
        states = [(state["state"], state["reason"] or "") for state in rig.on("mmr/state")]
        return sum(old[0] == "running" and "Open circuit" in new[1] for old, new in pairwise(states))

    async with rig.running(crew_answers=False):
        await rig.do("arm", "start")
        await rig.reaches("paused")
        await rig.do("continue")
        await eventually(lambda: rig.state.progress.done)
        rig.scene.circuit.set_broken(True)
        await eventually(prompts)
        before = spells(rig.scene.circuit)
        await rig.do("repeat")
        await eventually(lambda: prompts() == 2)
        assert (spells(rig.scene.circuit), is_safe(rig)) == (before, True)


@pytest.mark.parametrize("at_start", [False, True])
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda scene: scene.circuit.set_broken(True), "open circuit"),
        (lambda scene: setattr(scene.devices["transmitter"], "shorted", True), "over-current"),
        (lambda scene: setattr(scene.devices["transmitter"], "temperature_c", 95.0), "over-temperature"),
    ],
)
async def test_a_transmitters_fault_latches(bench, tmp_path, fault, reason, at_start):
    rig = Rig(bench, tmp_path, ["tem"], speed=1)
    rig.table["unattended"] = True
    low = rig.scene.system["settings"]["segments"][0]
    rig.change(settings={"segments": [low | {"gain": 1.0, "noise_stacks": 0, "stacks": 9000}]})
    async with rig.running():
        if not at_start:
            await energise(rig)
        fault(rig.scene)
        if at_start:
            await rig.do("arm")
            await rig.send("start")
        await eventually(lambda: rig.state.state == "fault" and not rig.state.energised)
    async with rig.running():
        assert reason in rig.state.reason
        assert not rig.scene.circuit.energised


async def test_a_trip_latches_even_if_switching_off_then_fails(bench, tmp_path, monkeypatch):
    rig = Rig(bench, tmp_path, ["tem"], speed=1)
    rig.scene.circuit.set_broken(True)
    failures, off = [], FramedTransmitter.off

    def failing_off(self):
        if failures:
            raise failures.pop()
        off(self)

    monkeypatch.setattr(FramedTransmitter, "off", failing_off)
    async with rig.running():
        await rig.do("arm")
        failures += [DeviceError("no reply"), DeviceError("no reply")]
        await rig.send("start")
        await eventually(lambda: rig.state.state == "fault" and not rig.state.energised)
    async with rig.running():
        assert "open circuit" in rig.state.reason


async def test_a_lapsed_lease_stops_the_current_until_someone_continues(rig):
    rig.table["lease_s"] = 2
    async with rig.running():
        await energise(rig)
        await eventually(lambda: "lease lapsed" in (rig.state.reason or ""))
        assert (rig.state.state, is_safe(rig)) == ("paused", True)
        await rig.do("renew")
        assert rig.state.state == "paused"
        await rig.do("continue")
        await eventually(lambda: rig.scene.circuit.energised)


def test_ctl_hold_keeps_the_lease_for_as_long_as_it_runs(rig, tmp_path):
    with mosquitto(tmp_path) as port, real_daemon(rig, port, lease_s=4) as (_, office):
        with background([*EMDAQ, "ctl", "hold", "--broker", at(port)["broker"]], tmp_path / "hold.log"):
            wait_until(lambda: office.on("/reply"))
            energise_by_ctl(rig, port, office)
            since_s = rig.world.now_s()
            wait_until(lambda: rig.world.now_s() > since_s + 6)
            assert (rig.scene.circuit.energised, spells(rig.scene.circuit)) == (True, [])
        wait_until(lambda: "lease lapsed" in (office.last("/state")["reason"] or ""))
        assert is_safe(rig)


def test_retained_and_oversized_commands_change_nothing_and_are_answered(rig, tmp_path):
    arm = {"command": "arm", "expires_utc": (datetime.now(UTC) + timedelta(hours=1)).isoformat()}
    with mosquitto(tmp_path) as port:
        with Listener(port) as early:
            early.publish("emdaq/demo/mmr/command", arm | {"id": "kept"}, retain=True)
        with real_daemon(rig, port) as (_, office):
            office.publish("emdaq/demo/mmr/command", arm | {"id": "large", "name": "x" * 20_000})
            wait_until(lambda: len(office.on("/reply")) == 2)
            errors = {reply["id"]: reply["error"] for reply in office.on("/reply")}
            assert ("retained" in errors["kept"], "at most" in errors["large"]) == (True, True)
            assert {state["state"] for state in office.on("/state")} == {"idle"}


async def test_the_lowest_duty_limit_of_station_and_source_makes_it_rest(rig):
    rig.table["devices"]["generator"]["max_duty"] = 0.5
    rig.change(procedure={"signal_s": 1.0}, limits={"max_duty": 0.9, "duty_window_s": 3.0})
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: any("resting" in warning for warning in rig.state.warnings))
        await eventually(lambda: len(spells(rig.scene.circuit)) == 2)
    (_, first_end_s), (second_start_s, _) = spells(rig.scene.circuit)[:2]
    assert second_start_s - first_end_s > 1.4


async def test_a_step_longer_than_the_duty_limit_allows_is_never_sent(rig):
    rig.change(limits={"max_duty": 0.1})
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: "longer than the 60 s" in (rig.state.reason or ""))
    assert spells(rig.scene.circuit) == []


def test_rests_are_just_long_enough():
    duty, now_s = DutyCycle(0.25, 100.0), 0.0
    for length_s in [10, 5, 20, 3, 25, 1, 12] * 3:
        rest_s = duty.rest_s(now_s, length_s)
        duty.switched_on(now_s + rest_s)
        now_s += rest_s + length_s
        assert duty.used_s(now_s) == pytest.approx(25) if rest_s else duty.used_s(now_s) <= 25 + 1e-9
        duty.switched_off(now_s)
