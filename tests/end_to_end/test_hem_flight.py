"""A HEM flight, from simulated instruments through the daemon to MQTT."""

import asyncio
import sys

import numpy as np
import pytest

from emdaq.control.station_file import load_station
from emdaq.offline.export import export
from emdaq.recording.runs import read_header, run_folders, stored_stream
from emdaq.survey.registry import method_named
from emdaq_dsp.errors import InputError
from emdaq_dsp.messages import Result
from emdaq_dsp.stream import Event
from emdaq_simulators.scenes import hem
from tests.paths import FIXTURES
from tests.programs import EMDAQ, background, emdaq, refusal
from tests.rig import Rig
from tests.waiting import eventually, wait_until


@pytest.fixture
def rig(bench, tmp_path):
    return Rig(bench, tmp_path, ["hem"], speed=8)


def recorded(rig, kind):
    (run,) = run_folders(rig.data_dir)
    return [item for item in stored_stream(run) if isinstance(item, Event) and item.kind == kind]


def finals(results):
    return [result for result in results if not result.get("provisional")]


def misses_ppm(samples, scene):
    truth = scene.true_ppm(scene.bird.started_s + np.array([sample["time_s"] for sample in samples]))
    parts = [[sample[key] for sample in samples] for key in ("inphase_ppm", "quadrature_ppm")]
    return np.array(parts, float) - [truth.real, truth.imag]


def warned(rig, words):
    return any(words in warning for warning in rig.state.warnings)


async def test_a_flight_recovers_the_worlds_ppm_and_reprocesses_alike(rig):
    rig.world.speed = 25
    rig.change(procedure={"duration_s": 175.0})
    async with rig.running():
        await rig.survey(timeout_s=120)
        count = len(stored := rig.stored())
        await eventually(lambda: sum("/results/" in topic for topic, _ in rig.heard) >= count, 60)
    assert [message for topic, message in rig.heard if "/results/" in topic] == stored
    assert finals(stored) == rig.reprocessed()
    assert [pulse["accepted"] for pulse in rig.stored("hem.calibration")] == [True, True]
    lines = finals(rig.stored("hem.line"))
    assert [(line["flight"], line["line"], line["refly"]) for line in lines] == [
        ("F1", "L10", False),
        ("F1", "L20", False),
    ]
    samples = [sample for sample in finals(rig.stored("hem.sample")) if "line" in sample]
    assert len(samples) == pytest.approx(1200, abs=50)
    assert np.sqrt(np.mean(misses_ppm(samples, rig.scene) ** 2, axis=1)).max() < 1
    axis = min(samples, key=lambda sample: abs(sample.get("longitude_deg", 0) - hem.ORIGIN_DEG[1]))
    assert axis["rho_ohm_m"][1] < 0.75 * samples[0]["rho_ohm_m"][1]
    # At this speed, 40 ms of the computer's delay is a second without the magnetometer, and rightly null.
    sensed = [sample for sample in samples if sample["magnetic_nt"] and "longitude_deg" in sample]
    axis = min(sensed, key=lambda sample: abs(sample["longitude_deg"] - hem.ORIGIN_DEG[1]))
    assert axis["magnetic_nt"] == pytest.approx(49_594, abs=0.5)
    temperatures_c = [event.data["temperature_c"] for event in recorded(rig, "hem.temperature")]
    assert temperatures_c[-1] - temperatures_c[0] == pytest.approx(0.43, abs=0.05)
    assert {event.data["height_m"] for event in recorded(rig, "altitude")[:10]} == {None}
    assert len(recorded(rig, "source.starting")) == 1


async def test_a_raw_bird_gives_the_same_ppm(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(hem, "build", lambda world: hem.Flight(world, raw=True))
    rig = Rig(bench, tmp_path, ["hem"], speed=3)
    rig.change(procedure={"duration_s": 25.0})
    async with rig.running():
        await rig.survey()
    samples = [sample for sample in finals(rig.stored("hem.sample")) if 22 < sample["time_s"] < 24.5]
    assert samples[0]["frequency_hz"] == pytest.approx(hem.TRUE_HZ, abs=0.02)
    assert np.sqrt(np.mean(misses_ppm(samples, rig.scene) ** 2, axis=1)).max() < 1


async def test_a_pause_switches_off_and_gives_no_numbers(rig):
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: rig.scene.bird.coil.latest)
        await rig.do("pause")
        assert not rig.scene.circuit.energised
        assert not rig.scene.bird.coil.latest
        paused_s = rig.world.now_s() - rig.scene.bird.started_s
        await eventually(lambda: any(s["time_s"] > paused_s + 2 for s in rig.on("hem.sample")))
        assert not warned(rig, "no signal")
        await rig.do("continue")
        await eventually(lambda: rig.scene.circuit.energised)
        await rig.do("stop")
    assert not rig.scene.circuit.energised
    silent = [s for s in rig.stored("hem.sample") if paused_s < s["time_s"] < paused_s + 2]
    assert {value for sample in silent for value in sample["inphase_ppm"]} == {None}


async def test_warnings_stand_while_they_hold_and_a_bad_line_is_to_be_reflown(rig):
    rig.change(settings={"tolerances": {"max_height_m": 25.0}})
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: rig.state.line == "L10" and warned(rig, "too high; descend"))
        await rig.do("line")
        await eventually(lambda: warned(rig, "refly line L10") and not warned(rig, "descend"))
        assert (rig.state.flight, rig.state.line) == ("F1", None)


async def test_the_coil_waits_for_the_end_of_a_line(rig, monkeypatch):
    monkeypatch.setattr(rig.scene, "marks", lambda: (None, None))
    rig.world.speed = 1
    async with rig.running():
        await rig.do("arm", "start")
        assert (await rig.send("line", name="T1")).ok
        rig.world.speed = 8
        await eventually(lambda: len(rig.on("hem.sample")) > 50)
        assert not any(on for _, on in rig.scene.bird.coil.changes(0))
        await rig.do("line")
        await eventually(lambda: rig.on("hem.calibration"))


async def test_the_coil_is_not_pulsed_low_down_after_a_pause(rig):
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: rig.state.line)
        await rig.do("line", "pause", "continue")
        resumed_s = rig.world.now_s()
        await eventually(lambda: rig.world.now_s() > resumed_s + 6)
    assert [on for time_s, on in rig.scene.bird.coil.changes(0) if on] == [True]


async def test_without_a_source_it_only_listens(rig):
    del rig.table["systems"]["hem"]["source"], rig.table["systems"]["hem"]["limits"]
    rig.table["systems"]["hem"]["procedure"] = {"duration_s": 4.0}
    async with rig.running():
        await rig.survey()
    assert [state.excitation for _, state in rig.scene.circuit.history.changes(0)] == [None]
    assert all("no_signal" in sample["flags"] for sample in rig.stored("hem.sample"))
    assert any("no signal" in warning for state in rig.on("hem/state") for warning in state["warnings"])


@pytest.mark.parametrize(
    ("procedure", "words"), [({}, "current_a: missing"), ({"current_a": 11.0}, "over the limit")]
)
def test_the_current_must_be_given_and_allowed(rig, procedure, words):
    rig.table["systems"]["hem"]["procedure"] = procedure
    with pytest.raises(InputError, match=words):
        load_station(rig.write())


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
def test_the_transmitters_stop_by_themselves_when_the_daemon_is_killed(rig, tmp_path):
    rig.world.speed = 1
    rig.table["unattended"] = True
    rig.change(autostart=True)
    circuit = rig.scene.circuit
    with background([*EMDAQ, "run", rig.write()], tmp_path / "log") as daemon:
        wait_until(lambda: circuit.energised, 60)
        first = circuit.history.latest.excitation
        wait_until(lambda: circuit.history.latest.excitation.end_s > first.end_s)
        daemon.kill()
        daemon.wait()
    last = circuit.history.latest.excitation
    assert last.start_s == first.start_s
    assert last.end_s <= rig.world.now_s() + 5.1
    rig.world.speed = 100
    wait_until(lambda: not circuit.energised)


async def test_a_resumed_flight_keeps_its_name_and_exports_around_a_note(rig, monkeypatch):
    monkeypatch.setattr(rig.scene, "marks", lambda: (None, None))
    async with rig.running():
        await rig.do("arm", "start")
        assert (await rig.send("flight", name="F12")).ok
        assert (await rig.send("note", text="rain")).ok
        await rig.do("estop", "reset")
        await eventually(lambda: "broke off in flight F12" in (rig.state.reason or ""))
        await rig.do("arm", "start")
        await eventually(lambda: any(s["run"].startswith("0002") for s in rig.on("hem.sample")))
    assert {s.get("flight") for s in rig.stored("hem.sample") if s["run"].startswith("0002")} == {"F12"}
    for name in ("day.csv", "day.xyz"):
        count, _ = export(rig.data_dir, None, rig.folder / name, None, False, lambda *_: None)
        assert count == len(finals(rig.stored("hem.sample")))


def test_a_flight_whose_raw_data_ends_early_gives_no_stored_id_to_another_result():
    (run,) = run_folders(FIXTURES / "hem")
    items, method = list(stored_stream(run)), method_named("hem")
    blocks = [item for item in items if not isinstance(item, Event)]

    def processor_after(fed):
        processor = method.new_processor(method.settings(read_header(run).settings, run), blocks[0].format)
        return processor, [output for block in fed for output in processor.feed(block)]

    _, published = processor_after(blocks)
    cut, _ = processor_after([block for block in blocks if block.end < blocks[-1].end - 40])
    finished = {output.id for output in cut.finish()}
    assert finished
    assert not finished & {output.id for output in published if isinstance(output, Result)}


async def test_any_system_takes_marks_from_the_command_line(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["lockin"], speed=1)

    async def ctl(*words):
        return await asyncio.to_thread(emdaq, "ctl", *words, "--broker", rig.address)

    async with rig.running():
        assert "cannot line in state idle" in (await rig.send("line", name="L1")).error
        await rig.do("arm", "start")
        with pytest.raises(InputError, match="a flight needs a name"):
            await rig.send("flight")
        assert (await ctl("flight", "lockin", "F7")).returncode == 0
        assert (await ctl("line", "1010")).returncode == 0
        assert "flight F7, line 1010" in (await ctl("status")).stdout
        assert "one word too many" in refusal(await ctl("arm", "lockin", "now"))
        await rig.do("fiducial", "line", "stop")
        await rig.reaches("idle")
        assert rig.state.flight is None
    names = {k: [e.data["name"] for e in recorded(rig, f"mark.{k}")] for k in ("flight", "line", "fiducial")}
    assert names == {"flight": ["F7"], "line": ["1010", None], "fiducial": [None]}
