import csv
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from emdaq.methods.rmt.edi_writer import write_edi
from emdaq.methods.tem.usf_writer import write_usf
from emdaq.offline.export import export
from emdaq.offline.export.csv_table import write_csv
from emdaq.offline.processing import process
from emdaq.recording.log import LogWriter, Topic
from emdaq.recording.runs import RunHeader
from emdaq_dsp.errors import InputError
from emdaq_dsp.lockin.results import LockinSample
from emdaq_dsp.mmr.results import MmrDifference
from emdaq_dsp.tem.sounding import make_sounding
from emdaq_dsp.tem.survey import Geometry
from tests.daemon.methods.tem import tem_samples as samples
from tests.daemon.offline.test_invert import EARTH, written
from tests.dsp.soundings import rmt, tem
from tests.dsp.tem.tem_decays import changed, gated, segment
from tests.programs import emdaq, refusal


def exported(path, output, name=None, overwrite=False):
    return export(path, None, output, name, overwrite, lambda done, total: None)[0]


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_same(back, first):
    for name in ("time_s", "open_s", "close_s", "rho_late_ohm_m", "rho_all_time_ohm_m"):
        np.testing.assert_allclose(getattr(back, name), getattr(first, name), rtol=1e-6)
    assert back.components.keys() == first.components.keys()
    for axis, component in first.components.items():
        for name in ("measured_v_per_am2", "error_v_per_am2", "noise_v_per_am2", "step_v_per_am2"):
            np.testing.assert_allclose(
                getattr(back.components[axis], name), getattr(component, name), rtol=1e-5
            )
    assert (back.geometry, back.flags, back.gate_flags) == (first.geometry, first.flags, first.gate_flags)
    assert (back.latitude_deg, back.longitude_deg) == (first.latitude_deg, first.longitude_deg)
    assert [part.name for part in back.segments] == [part.name for part in first.segments]


@pytest.mark.parametrize("vendor", ["walktem", "stem", "terratem", "old_terratem", "zonge", "temfast"])
def test_a_vendors_file_comes_back_from_usf(tmp_path, vendor):
    (tmp_path / "in").write_text(getattr(samples, vendor)())
    exported(tmp_path / "in", tmp_path / "out.USF")
    for back, first in zip(process(tmp_path / "out.USF", None), process(tmp_path / "in", None), strict=True):
        assert_same(back, first)


def test_our_own_sounding_comes_back_from_usf(tmp_path):
    low = gated(samples.STEP, segment(3e-6, 185, "low", lowpass_hz=(4.5e5,), taper=0.5), 1e-5, 6e-4, 12)
    high = gated(samples.STEP, segment(5e-5, 42, "high", turns=4, transients=768), 1e-4, 3e-3, 10)
    high = changed(high, clipped=np.arange(10) < 2, noise=np.full(10, 1e-12))
    high = replace(high, decays=high.decays | {"x": high.decays["z"]})
    corners = ((20, 0), (0, 20), (-20, 0), (0, -20))
    geometry = Geometry(
        loop_corners_m=corners, loop_height_m=30, receiver_height_m=32, receiver_offset_m=(-9, 0)
    )
    first = make_sounding("1", geometry, [low, high], site="Brücke", latitude_deg=51.25, longitude_deg=-6.5)
    with (tmp_path / "a.usf").open("w", encoding="utf-8", newline="") as file:
        write_usf([first], file)
    (back,) = process(tmp_path / "a.usf", None)
    assert_same(back, first)
    assert (back.site, back.segments[1].transients) == ("Brücke", 768)


def test_a_sounding_that_was_cut_off_says_so_in_its_name(tmp_path):
    for suffix, write, make in (("usf", write_usf, tem), ("edi", write_edi, rmt)):
        cut_off = make(EARTH, site="S05").model_copy(update={"flags": ["incomplete"]})
        (back,) = process(written(tmp_path / f"a.{suffix}", write, cut_off), None)
        assert back.site == "S05-incomplete"


def test_csv_has_a_row_for_each_gate_and_no_formulas(tmp_path):
    (tmp_path / "in").write_text(samples.temfast().replace("A1", '=1+2,"x"'))
    assert exported(tmp_path / "in", tmp_path / "out.txt", "csv") == 2
    rows = table(tmp_path / "out.txt")
    assert [row["site"] for row in rows] == ['\'=1+2,"x"'] * 9 + ["A2"] * 9
    assert (rows[0]["measured_v_per_am2"], rows[0]["gate_flags"], rows[1]["gate_flags"]) == (
        "",
        "missing",
        "",
    )
    assert float(rows[1]["rho_all_time_ohm_m"]) == pytest.approx(30, rel=1e-3)
    assert (rows[1]["segment.name"], rows[1]["segment.current_a"]) == ("1", "1.0")


def sample(result_id, **fields):
    lines = {"frequency_hz": [10, 20], "amplitude": [1, np.nan], "phase_deg": [-5, 5], "noise": [0, 0]}
    return LockinSample(id=result_id, channel="a", locked=[True, False], flags=[], **lines, **fields)


def test_csv_takes_results_of_different_types(tmp_path):
    vectors = dict.fromkeys(
        ("difference_nt_per_a", "quadrature_difference_nt_per_a", "error_nt_per_a"), (1, 2, -3)
    )
    names = dict.fromkeys(("id", "reading_id", "baseline_run", "baseline_id"), "1")
    difference = MmrDifference(
        a_depth_m=1, b_depth_m=2, sensor_depth_m=3, flags=["gap", "clipped"], **vectors, **names
    )
    with (tmp_path / "a.csv").open("w", newline="") as file:
        write_csv([difference, sample("2")], file)
    rows = table(tmp_path / "a.csv")
    assert [
        (row["difference_nt_per_a.z"], row["flags"], row["phase_deg"], row["locked"]) for row in rows
    ] == [
        ("-3.0", "gap clipped", "", ""),
        ("", "", "-5.0", "true"),
        ("", "", "5.0", "false"),
    ]


@pytest.fixture
def data_dir(tmp_path):
    run = tmp_path / "data" / "0001-20260101T000000Z-lockin"
    run.mkdir(parents=True)
    start, settings = datetime(2026, 1, 1, tzinfo=UTC), {"method": "lockin"}
    header = RunHeader(
        run=run.name,
        name=None,
        station="s",
        system="t",
        start_utc=start,
        settings=settings,
        procedure={},
        devices={},
    )
    writer = LogWriter(run, "results", header.model_dump_json().encode(), 0, 10**6)
    for result in (sample("1", provisional=True), sample("2"), sample("3", replaces="1", time_s=2.0)):
        writer.append(Topic.RESULTS, 0, header.stamp(result).model_dump_json().encode())
    writer.sync()
    writer.close()
    return run.parent


def test_a_data_directory_gives_its_results_with_revisions_in_place_of_the_revised(data_dir, tmp_path):
    assert exported(data_dir, tmp_path / "a.csv") == 2
    rows = table(tmp_path / "a.csv")
    assert [row["id"][-2:] for row in rows] == [".2", ".2", ".3", ".3"]
    assert rows[-1]["time_utc"] == "2026-01-01T00:00:02+00:00"


def test_a_failed_export_leaves_the_folder_as_it_was(data_dir, tmp_path):
    (tmp_path / "old.usf").write_text(samples.stem())
    (tmp_path / "cut").write_text(samples.terratem()[:-9])
    before = sorted(tmp_path.iterdir())
    for source, output, message in [
        (data_dir, "old.usf", "cannot hold its results"),
        (tmp_path / "cut", "old.usf", "cut-off"),
        (tmp_path / "old.usf", "old.usf", "this is the input"),
        (data_dir, "a.cvs", "did you mean 'csv'"),
        (data_dir, "missing/a.csv", "give another --output"),
    ]:
        with pytest.raises(InputError, match=message):
            exported(source, tmp_path / output, overwrite=True)
    assert sorted(tmp_path.iterdir()) == before
    assert (tmp_path / "old.usf").read_text() == samples.stem()


def test_the_command_overwrites_only_when_told_to(data_dir, tmp_path):
    output = tmp_path / "a.csv"
    output.write_text("old")
    assert "--overwrite" in refusal(emdaq("export", data_dir, "--output", output))
    assert emdaq("export", data_dir, "--output", output, "--overwrite").returncode == 0
    assert len(table(output)) == 4
