"""Devices that fail and come back, and surveys that go on where they stopped."""

import re
from itertools import pairwise

import numpy as np
import pytest

from emdaq.recording.runs import read_header, run_folders, stored_stream
from emdaq_dsp.stream import Event
from tests.end_to_end.test_mmr_survey import scores
from tests.rig import Rig
from tests.waiting import eventually

PLAN = {"sensor_depths_m": [11.2], "signal_s": 2.0, "repeats": 0}


def places(readings):
    return [(r["a_depth_m"], r["sensor_depth_m"]) for r in readings]


def whole(readings):
    return [reading for reading in readings if not {"cut_off", "missing_polarity"} & set(reading["flags"])]


async def fail(rig, name, fault):
    device = rig.scene.devices[name]
    if fault == "unplugged":
        rig.bench.run(device.hang_up())
    elif fault == "rebooted":
        rig.bench.run(device.reboot())
    elif fault == "garbage":
        rig.bench.run(device.babble(b"\x00\xfe+9.9E\n#4" * 5))
    elif fault == "late":
        device.faults.delay_next_s = 2.5
    else:
        device.faults.silent = True
        await eventually(lambda: rig.state.state == "fault")
        device.faults.silent = False


# Whether the fault interrupts the run, and with which cause. A driver that finds a closed line or stray bytes
# between two calls connects again unnoticed, and a failed poll ends only a step that is under way. So those
# faults "may" interrupt it, depending on the instant at which they come.
@pytest.mark.parametrize(
    ("name", "fault", "interrupts", "cause"),
    [
        ("fluxgates", "unplugged", "must", "lost the connection"),
        ("fluxgates", "rebooted", "must", "has rebooted"),
        ("fluxgates", "silent", "must", "for 1.5 s|within 1.5 s"),
        ("fluxgates", "garbage", "must not", None),
        ("generator", "unplugged", "may", "failed on"),
        ("generator", "garbage", "may", "failed on|answered|reads back"),
        ("generator", "late", "may", "no reply within 1.5 s"),
        ("box1", "garbage", "may", "did not answer|answered"),
        ("box2", "silent", "must", "no reply within 1.5 s"),
    ],
)
async def test_an_unattended_survey_outlives_a_failed_device(bench, tmp_path, name, fault, interrupts, cause):
    rig = Rig(bench, tmp_path, ["mmr", "lockin"], speed=20)
    rig.table["unattended"] = True
    rig.table["devices"][name]["timeout_s"] = 1.5 if cause else 30.0
    rig.change(procedure=PLAN | {"max_offset_m": 6.0})
    async with rig.running():
        for verb in ("arm", "start"):
            assert (await rig.send(verb, "lockin")).ok
        await rig.do("arm", "start", name="day")
        await eventually(lambda: rig.state.progress and rig.state.progress.done >= 2)
        total = rig.state.progress.total
        connections = set(rig.scene.devices[name]._conversations)
        await fail(rig, name, fault)
        await eventually(lambda: rig.state.reason == "finished", 90)
        kept_its_connection = connections <= set(rig.scene.devices[name]._conversations)
    readings = whole(rig.stored("mmr.reading"))
    assert len(set(places(readings))) == 2 * total
    assert len(readings) <= 2 * (total + 1)
    assert [state["state"] for state in rig.on("lockin/state")].count("fault") == 0
    runs = [run for run in run_folders(rig.data_dir) if run.name.endswith("mmr-day")]
    for earlier, later in pairwise(runs):
        assert read_header(later).resumes == earlier.name
        assert Event("gap", 0, {"after_run": earlier.name}) in stored_stream(later)
    assert np.abs(scores(rig.scene, readings)).max() < 6

    causes = [state["reason"] for state in rig.on("mmr/state") if state["state"] == "fault"]
    assert bool(causes) == (len(runs) > 1)
    assert len(runs) in {"must": (2,), "may": (1, 2), "must not": (1,)}[interrupts]
    assert not causes or re.match(f"{name}: .*({cause})", causes[0])
    if name != "box1":  # a serial line has no connection that the device could see
        assert kept_its_connection == (interrupts == "must not")


async def test_an_attended_survey_waits_safe_for_the_crew_and_then_resumes(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["mmr"], speed=20)
    rig.change(procedure=PLAN)
    async with rig.running():
        await rig.do("arm", "start", name="before")
        await eventually(lambda: rig.state.progress and rig.state.progress.done >= 3)
        await fail(rig, "fluxgates", "unplugged")
        await eventually(lambda: "start resumes it" in (rig.state.reason or ""))
        assert (rig.state.state, rig.scene.circuit.energised) == ("idle", False)
        assert not rig.scene.circuit.conducts()
    async with rig.running():  # a restart forgets nothing
        await rig.survey()
    before = whole(rig.stored("mmr.reading"))
    assert len(before) == len(set(places(before))) == 42
    rig.change(procedure={"baseline": "before"})
    async with rig.running():
        await rig.survey()
    assert len(rig.stored("mmr.difference")) == 42


@pytest.mark.parametrize("afresh", ["stop", "another name", "another plan"])
async def test_an_interrupted_survey_can_be_left_behind(bench, tmp_path, afresh):
    rig = Rig(bench, tmp_path, ["mmr"], speed=20)
    rig.change(procedure=PLAN)
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: rig.state.progress and rig.state.progress.done)
    if afresh == "another plan":
        rig.change(procedure={"current_a": 0.1})
    async with rig.running(crew_answers=False):
        await rig.do(*["stop"] * (afresh == "stop"), "arm")
        await rig.do("start", **({"name": "new"} if afresh == "another name" else {}))
        assert (await rig.reaches("paused")).progress.done == 0


async def test_a_profile_resumes_at_its_next_site(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["rmt"], speed=4)
    rig.change(procedure={"duration_s": 0.5, "soundings": 2})
    async with rig.running(crew_answers=False):
        await rig.do("arm", "start", site="P07")
        await rig.reaches("paused")
    async with rig.running(crew_answers=False):
        await rig.do("arm", "start")
        assert "goes on at site P08" in (await rig.reaches("paused")).reason
        await rig.do("continue")
        await rig.reaches("idle")
    assert [sounding["site"] for sounding in rig.stored("rmt.sounding")] == ["P07", "P08"]


async def test_waiting_at_the_prompt_of_a_resumed_profile_gives_no_sounding(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["rmt"], speed=4)
    rig.change(procedure={"duration_s": 0.5})
    async with rig.running(crew_answers=False):
        await rig.do("arm", "start")
        await rig.reaches("paused")
        await rig.do("estop", "reset", "arm", "start")
        since_s = rig.world.now_s()
        await eventually(lambda: rig.world.now_s() > since_s + 1.5)
        await rig.do("stop")
    assert [sounding["site"] for sounding in rig.stored("rmt.sounding")] == ["1"]
    assert [result["site"] for result in rig.reprocessed()] == ["1"]


async def test_the_crews_site_names_outlast_an_interruption(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["tem"], speed=4)

    async def cut_off_in_the_second_segment():
        seen = len(rig.on("preview/stack"))
        await eventually(
            lambda: any(s["final"] and s["purpose"] == "signal" for s in rig.on("preview/stack")[seen:])
        )
        await rig.do("estop", "reset", "arm")

    async with rig.running(crew_answers=False):
        await rig.do("arm", "start", site="S05")
        await cut_off_in_the_second_segment()
        await eventually(lambda: "broke off at site S05" in (rig.state.reason or ""))
        await rig.do("start")
        assert "Site S05 is done" in (await rig.reaches("paused")).reason
        assert (await rig.send("continue", site="S20")).ok
        await cut_off_in_the_second_segment()
        await rig.do("start")
        assert "goes on at site S20" in (await rig.reaches("paused")).reason
    found = [(each["site"], "incomplete" in each["flags"]) for each in rig.stored("tem.sounding")]
    assert found == [("S05", True), ("S05", False), ("S20", True)]


async def test_a_device_that_is_absent_at_start_is_waited_for(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["lockin"], speed=10)
    ((name, device),) = rig.scene.devices.items()
    rig.table["devices"][name]["timeout_s"] = 0.5
    rig.change(autostart=True)
    device.faults.silent = True
    async with rig.running():
        assert rig.state.state == "fault"
        device.faults.silent = False
        await eventually(lambda: rig.on("lockin.sample"))
