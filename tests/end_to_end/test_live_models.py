"""Models on the station, from simulated instruments to the disk and MQTT."""

import csv

import pytest

from emdaq.acquisition import live_inversion as live
from emdaq.control.station_file import load_station
from emdaq.offline.export import export
from emdaq.offline.inversion.campaign import invert_inputs
from emdaq_dsp.errors import InputError
from tests.rig import Rig
from tests.waiting import eventually


async def test_each_sounding_gets_its_model_also_the_last(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(live, "LAST_SOUNDINGS_S", 100)  # a busy machine starves the worker, as it should
    rig = Rig(bench, tmp_path, ["rmt"], speed=2)
    del rig.table["inversion"]
    rig.change(
        procedure={"duration_s": 0.4, "soundings": 2, "gain": 16}, settings={"inversion": {"layers": 15}}
    )
    async with rig.running():
        await rig.survey(150)
        await eventually(lambda: len(rig.on("results/model")) == 2)
    models = rig.stored("model")
    assert rig.on("results/model") == models
    assert [model["sources"] for model in models] == [[s["id"]] for s in rig.stored("rmt.sounding")]
    assert all(len(model["rho_ohm_m"]) == 15 and model["rms"] < 1.5 for model in models)
    assert rig.reprocessed() == [result for result in rig.stored() if result["type"] != "model"]
    assert [model.id for model in invert_inputs([rig.data_dir])] == [model["id"] for model in models]
    for wanted in (True, False):
        export(rig.data_dir, None, tmp_path / "out.csv", None, True, lambda *_: None, wanted)
        rows = csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
        assert {row["type"] == "model" for row in rows} == {wanted}


def test_a_system_overrides_the_stations_table_and_a_mistake_names_its_key(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["tem", "rmt"])
    rig.change(settings={"inversion": {"live": True}})
    systems = load_station(rig.write()).systems
    assert (systems["tem"].inversion.live, systems["rmt"].inversion) == (True, None)
    rig.change(settings={"inversion": {"layers": 0}})
    with pytest.raises(InputError, match=r"systems\.tem\.settings\.inversion\.layers"):
        load_station(rig.write())
