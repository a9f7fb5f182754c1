"""A .gex file under a recording's or a station's own settings."""

import numpy as np
import pytest

from emdaq.control.station_file import load_station
from emdaq.formats.toml import overlaid
from emdaq.survey.registry import method_named
from tests.daemon.methods.tem import tem_samples
from tests.rig import Rig

OWN = {
    "method": "tem",
    "channels": {"z": {"index": 0}, "current": {"index": 1}},
    "receiver": {"area_m2": 100.0},
}


@pytest.fixture
def settings(tmp_path):
    def read(gex=None, **changes):
        (tmp_path / "a.gex").write_text(gex or tem_samples.gex())
        return method_named("tem").settings(overlaid(OWN | {"gex": "a.gex"}, changes), tmp_path / "a.toml")

    return read


def test_keys_for_all_segments_count_over_the_file_and_a_segments_own_over_both(settings):
    found = settings(
        transmitter={"current_a": 7.0, "loop_side_m": 40.0},
        receiver={"lowpass_hz": [1e5]},
        gates={"edges_s": [1e-4, 1e-3]},
        segments=[{"name": "LM"}, {"name": "HM", "current_a": 9.0}],
    )
    low, high = (plan.settings for plan in found.plans().values())
    assert (low.current_a, high.current_a, high.turns) == (7, 9, 4)
    assert (low.lowpass_hz, high.gates.edges_s) == ((1e5,), (1e-4, 1e-3))
    assert found.geometry.loop_area_m2 == 1600


def test_a_ramp_replaces_only_the_files_turn_off(settings):
    plan = settings(transmitter={"ramp_off_s": 5e-6}).plans()["HM"]
    assert np.ravel(plan.waveform) == pytest.approx([-0.250005, 0, -0.240005, 1, -5e-6, 1, 0, 0], rel=1e-9)


def test_a_taper_keeps_the_files_gates(settings):
    plain, tapered = (settings(**own).plans()["LM"].gates for own in ({}, {"gates": {"taper": 0.5}}))
    assert (tapered.taper, tapered.open_s) == (0.5, plain.open_s)


def test_a_gate_factor_is_not_passed_over_in_silence(settings, caplog):
    settings()
    assert not caplog.text
    settings(tem_samples.gex().replace("[Channel2]", "[Channel2]\nGateFactor=0.94"))
    assert "[Channel2]: GateFactor is not applied" in caplog.text


@pytest.mark.parametrize(
    ("own", "area_m2", "base_hz"),
    [
        ({"gex": "a.gex"}, 2500, 1),
        ({"transmitter": {"loop_corners_m": [[-9, -5], [9, -5], [0, 15]]}}, 180, 185),
    ],
)
def test_a_file_or_a_loops_corners_count_over_a_preset(bench, tmp_path, own, area_m2, base_hz):
    (tmp_path / "a.gex").write_text(tem_samples.gex())
    rig = Rig(bench, tmp_path, ["tem"])
    rig.table["systems"]["tem"] = rig.scene.system | {"preset": "skytem", "settings": OWN | own}
    found = load_station(rig.write()).systems["tem"].plan.settings
    assert (found.geometry.loop_area_m2, found.geometry.loop_height_m) == (area_m2, 30)
    assert found.plans()["LM"].base_frequency_hz == base_hz
