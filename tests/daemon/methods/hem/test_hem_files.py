import csv
import json
import math
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest

from emdaq.offline.export import export
from emdaq.offline.export.geojson import write_geojson
from emdaq.offline.processing import process
from emdaq.recording.log import LogWriter, Topic
from emdaq.recording.runs import RunHeader
from emdaq_dsp.errors import InputError
from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.rmt.profile import Filtered, FilteredStation, VlfFilters
from tests.daemon.methods.tem import tem_samples
from tests.dsp.hem import test_hem as hem
from tests.dsp.mmr import mmr_record
from tests.dsp.rmt import radio_record
from tests.paths import FIXTURES

COIL = '[[coils]]\nfrequency_hz = 387.0\nseparation_m = 7.94\ngeometry = "hcp"\n'
NAMES = 'time = "fid"\naltitude = "Alt"\nlatitude = "lat"\nlongitude = "lon"\nmissing = -9999\n'
SETTINGS = f'method = "hem"\n{COIL}inphase = "cpi"\nquadrature = "cpq"\n[table]\n{NAMES}'
EXPORTED = (
    f'method = "hem"\n{COIL}inphase = "inphase_ppm_1"\nquadrature = "quadrature_ppm_1"\n[table]\n'
    'time = "time_s"\naltitude = "height_m"\nlatitude = "latitude_deg"\nlongitude = "longitude_deg"\n'
    'line = "line"\nflight = "flight"\n'
)
PPM = hem.true_ppm(20.0, 30.0)[0]
I, Q = f"{PPM.real:.4f}", f"{PPM.imag:.4f}"  # noqa: E741
XYZ = f"""/ A survey
/ fid  Alt  lat  lon  cpi  cpq
/====  ===  ===  ===  ===  ===
//Flight 12
//Date 2026/01/01
Line  007
 0.0 30.0 53.5 8.25 {I} {Q}
 0.1 * 53.6 8.26 {I} {Q}
Tie 20
 0.2 30.0 * * -9999.00 *
Line 007
 0.3 30.0 53.8 351.5 {I} {Q}
"""
CSV = f"""line,fid,alt,lat,lon,cpi,cpq
007,0.0,30.0,53.5,8.25,{I},{Q}
007,0.1,,53.6,8.26,{I},{Q}
20,0.2,30.0,NaN,#N/A,-9999,
007,0.3,30.0,53.8,351.5,{I},{Q}
"""


def files(folder, text, settings=SETTINGS):
    (folder / "in.txt").write_text(text, "utf-8")
    (folder / "in.toml").write_text(settings, "utf-8")
    return folder / "in.txt", folder / "in.toml"


def samples(*given):
    return [json.loads(r.model_dump_json()) for r in process(*given) if isinstance(r, HemSample)]


def exported(path, settings, output):
    export(path, settings, output, None, True, lambda done, total: None)
    return output.read_text("utf-8-sig")


@pytest.mark.parametrize(
    ("text", "line"),
    [(XYZ, ""), (CSV, 'line = "line"'), (CSV.replace(",", ";").replace(".", ","), 'line = "line"')],
    ids=["xyz", "csv", "semicolons"],
)
def test_each_row_is_a_sample_and_a_missing_value_is_null(tmp_path, text, line):
    found = samples(*files(tmp_path, text, SETTINGS + line))
    assert [s["time_s"] for s in found] == [0.0, 0.1, 0.2, 0.3]
    assert [s["line"] for s in found] == ["007", "007", "20", "007"]
    assert [s["height_m"] for s in found] == [30, None, 30, 30]
    assert [s.get("longitude_deg") for s in found] == [8.25, 8.26, None, -8.5]
    near = pytest.approx(20, rel=0.01)
    assert [s["rho_ohm_m"][0] for s in found] == [near, near, None, near]
    assert found[0].get("flight") == (None if line else "12")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cpq", "cpq1", "no column named cpq.*did you mean 'cpq1'"),
        (" 0.1 * ", " 0.1 ", "line 8: 5 cell"),
        ("53.6", "5930000", "line 8, column lat: 5930000 is beyond 90"),
        ("53.6", "53.6N", "line 8, column lat: '53.6N' is not a number"),
        (XYZ[XYZ.index("Line") :], "", "no rows"),
    ],
    ids=["name", "short", "projected", "word", "empty"],
)
def test_a_fault_is_located(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        samples(*files(tmp_path, XYZ.replace(old, new)))


def test_a_row_with_no_time_is_kept_unless_levelling_needs_it(tmp_path):
    text = XYZ.replace(" 0.1 ", " * ")
    assert [s["time_s"] for s in samples(*files(tmp_path, text))] == [0.0, None, 0.2, 0.3]
    with pytest.raises(InputError, match="line 8, column fid: levelling"):
        samples(*files(tmp_path, text, SETTINGS + "[levelling]"))


def test_a_dummy_that_the_settings_do_not_name_is_pointed_out(tmp_path, caplog):
    samples(*files(tmp_path, XYZ, SETTINGS.replace("missing = -9999", "")))
    assert "line 10, column cpi: -9999.00 is read as a value" in caplog.text


def test_the_calibration_column_marks_the_pulses(tmp_path):
    text = CSV.replace("20,0.2", "0,0.2")
    found = samples(*files(tmp_path, text, SETTINGS + 'calibration = "line"'))
    assert ["calibrating" in s["flags"] for s in found] == [True, True, False, True]


@pytest.mark.parametrize("suffix", ["xyz", "csv"])
def test_an_export_is_read_back_with_its_names(tmp_path, suffix):
    text = CSV.replace("20,0.2", '"Süd ""2"" a",0.2').replace("007,0.1", ",0.1")
    given = files(tmp_path, text, SETTINGS + 'line = "line"')
    first = samples(*given)
    written = exported(*given, tmp_path / f"out.{suffix}")
    assert samples(*files(tmp_path, written, EXPORTED)) == first
    assert first[2]["line"] == 'Süd "2" a'


def test_a_line_that_is_flown_again_is_a_new_version_in_xyz(tmp_path):
    lines = exported(*files(tmp_path, XYZ), tmp_path / "out.xyz").splitlines()
    assert [line for line in lines if line.startswith("Line")] == ["Line 007", "Line 20", "Line 007.1"]


def test_xyz_keeps_its_columns_for_a_program_that_splits_at_every_blank(tmp_path):
    run = FIXTURES / "hem"
    _, heading, _, _, *rows = map(str.split, exported(run, None, tmp_path / "out.xyz").splitlines())
    first, *_ = (dict(zip(heading[1:], row, strict=True)) for row in rows)
    assert (first["flags"], first["frequency_hz_2"]) == ('"no_signal+unlevelled+uncalibrated"', "1820.0")
    assert heading[-3:] == ["flight", "line", "fiducial"]


def test_geojson_has_longitude_first_and_counts_what_has_no_position(tmp_path, caplog):
    features = json.loads(exported(*files(tmp_path, XYZ), tmp_path / "out.geojson"))["features"]
    assert [f["geometry"]["coordinates"] for f in features] == [[8.25, 53.5], [8.26, 53.6], [-8.5, 53.8]]
    properties = features[1]["properties"]
    assert (properties["line"], properties["height_m"]) == ("007", None)
    assert properties["rho_ohm_m_1"] == pytest.approx(20, rel=0.01)
    assert "1 hem.sample with no position" in caplog.text


def test_every_methods_points_have_flat_properties(tmp_path):
    (tmp_path / "tem").write_text(tem_samples.walktem())
    station = FilteredStation(
        frequency_hz=2e4, name=None, inphase_percent=3, quadrature_percent=math.nan, error_percent=1
    )
    fraser = Filtered(position_sites=1.5, distance_m=15, latitude_deg=50, longitude_deg=7, stations=[station])
    results = [
        *process(tmp_path / "tem", None),
        mmr_record.read(mmr_record.record()),
        radio_record.sounding(radio_record.noisy(radio_record.record())),
        VlfFilters(id="1", fraser=fraser, karous_hjelt=[]),
    ]
    with (tmp_path / "out").open("w", encoding="utf-8") as file:
        write_geojson((r.model_copy(update={"latitude_deg": 50, "longitude_deg": 7}) for r in results), file)
    features = json.loads((tmp_path / "out").read_text("utf-8"), parse_constant=pytest.fail)["features"]
    assert {f["properties"]["type"] for f in features} == {result.type for result in results}
    assert all(f["geometry"] == {"type": "Point", "coordinates": [7, 50]} for f in features)
    assert not [v for f in features for v in f["properties"].values() if isinstance(v, list | dict)]


def stored(folder, results):
    run = folder / "0001-20260101T000000Z-bird"
    run.mkdir(parents=True)
    start = datetime(2026, 1, 1, tzinfo=UTC)
    names = {"run": run.name, "name": None, "station": "s", "system": "bird"}
    header = RunHeader(**names, start_utc=start, settings={"method": "hem"}, procedure={}, devices={})
    writer = LogWriter(run, "results", header.model_dump_json().encode(), 0, 10**8)
    for result in results:
        writer.append(Topic.RESULTS, 0, header.stamp(result).model_dump_json().encode())
    writer.sync()
    writer.close()
    return folder


def test_a_crash_amid_revisions_leaves_each_sample_once_in_order_and_marked(tmp_path, caplog):
    readings = hem.survey()[0][:1230]
    outputs = hem.Flight(hem.settings(**hem.LEVELLED)).add(readings)
    data = stored(tmp_path / "data", [output for output in outputs if hasattr(output, "type")])
    rows = list(csv.DictReader(exported(data, None, tmp_path / "out.csv").splitlines()))
    revised = len(hem.of("sample", outputs))
    assert 200 < revised < 1000
    assert [float(row["time_s"]) for row in rows] == [reading.time_s for reading in readings]
    assert [row["provisional"] for row in rows] == ["false"] * revised + ["true"] * (1230 - revised)
    assert f"{1230 - revised} result(s) were never revised" in caplog.text


def test_memory_does_not_grow_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("emdaq.methods.hem.table_results.TABLE_ROWS", 50)
    peaks = []
    for count in (10, 200, 800):
        rows = (f"{time_s:.1f},30,53,8,{I},{Q}\n" for time_s in np.arange(count) / 10)
        given = files(tmp_path, "fid,alt,lat,lon,cpi,cpq\n" + "".join(rows))
        tracemalloc.start()
        export(*given, tmp_path / "out.xyz", None, True, lambda done, total: None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 600 * 200  # a sample that was kept would take over 1000 bytes
