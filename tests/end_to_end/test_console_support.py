"""What the daemon offers a console over MQTT."""

import numpy as np
import pytest

from emdaq.offline.current_results import current_results
from emdaq.recording.runs import read_header, run_folders
from emdaq_dsp.monitor import Scope
from emdaq_dsp.stream import Block, StreamFormat
from tests.rig import Rig
from tests.waiting import eventually


def test_the_monitor_shows_a_line_and_the_noise_density():
    samples = np.random.default_rng(0).normal(0, 0.01, (1000, 2))
    samples[:, 1] += 2 + np.sin(2 * np.pi * 50 * np.arange(1000) / 1000)
    scope = Scope({1: "coil"})
    scope.feed(Block(0, samples, StreamFormat.uniform(1000.0, 2, full_scale=10.0)))
    seen = scope.look()
    assert seen.channels == ["channel 0", "coil"]
    assert seen.frequency_hz[np.argmax(seen.density[1])] == pytest.approx(50, abs=1)
    assert np.sqrt(np.mean(np.square(seen.density[0][:40]))) == pytest.approx(0.01 / np.sqrt(500), rel=0.25)
    assert (min(seen.trace_min[1]), seen.peak_fraction[1]) == pytest.approx((1, 0.3), abs=0.04)


async def test_samples_are_shown_between_runs_and_a_note_is_stored_and_replayed(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["mmr"], speed=1)
    async with rig.running(crew_answers=False):
        await rig.do("monitor")
        assert "bz" in (await eventually(lambda: rig.on("preview/monitor")))[0]["channels"]
        assert run_folders(rig.data_dir) == []
        assert not (await rig.send("note", text="too early")).ok
        await rig.do("arm", "start")
        assert (await rig.send("note", text="<b>Cows</b> at the fence")).ok
        (note,) = await eventually(lambda: rig.on("results/note"))
        shown = len(rig.on("preview/monitor"))
        await eventually(lambda: len(rig.on("preview/monitor")) > shown)
    assert (note["text"], [note]) == ("<b>Cows</b> at the fence", rig.reprocessed())
    async with rig.running():
        await rig.do("replay")
        (replay,) = await eventually(lambda: rig.on("mmr/replay"))
    assert (replay["results"], replay["last"]) == ([note], True)
    assert next(current_results(rig.data_dir, lambda *_: None)).text == note["text"]


async def test_a_preset_chosen_at_start_changes_the_segments_but_not_the_loop(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["tem"], speed=1)
    rig.change(limits={"max_current_a": 10.0})
    async with rig.running():
        assert rig.state.presets == ["nanotem-zerotem", "protem-47"]
        await rig.do("arm")
        assert "no preset 'skytem' suits" in (await rig.send("start", preset="skytem")).error
        await rig.do("start", preset="protem-47")
        stack = (await eventually(lambda: rig.on("preview/stack")))[0]
        await eventually(lambda: (rig.on("/status")[-1]["gnss"] or {}).get("fix"))
    assert (stack["segment"], stack["current_a"]) == ("ultra-high", pytest.approx(3, rel=0.01))
    (run,) = run_folders(rig.data_dir)
    assert read_header(run).settings["transmitter"]["loop_side_m"] == 50
