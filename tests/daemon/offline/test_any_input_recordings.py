"""Binary recordings, damaged or cut off; and names and files that pass through processing."""

import csv
import io
import json
import shutil
import struct
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from emdaq.formats.toml import read_toml
from emdaq.methods.hem.xyz_writer import write_xyz
from emdaq.methods.rmt.metronix_run import MetronixRun
from emdaq.methods.rmt.metronix_settings import rmt_table
from emdaq.offline.export.csv_table import write_csv
from emdaq.offline.export.geojson import write_geojson
from emdaq.offline.processing import _run_settings, process
from emdaq.recording.runs import readable_runs, stored_results
from emdaq_drivers.digitisers.sound_file import SoundFileReader
from emdaq_dsp.errors import InputError
from emdaq_dsp.rmt.results import RmtSounding
from tests.daemon.methods.hem import test_hem_files
from tests.daemon.methods.rmt import test_metronix
from tests.daemon.methods.tem import tem_samples
from tests.daemon.offline.test_any_input import warnings
from tests.paths import FIXTURES

RAMP = np.arange(-400, 400, dtype="<i2").reshape(-1, 2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("any")


@pytest.fixture(scope="module")
def ats(tmp_path_factory):
    path = test_metronix.write_ats(tmp_path_factory.mktemp("ats"))
    return path, path.read_bytes()


@pytest.fixture(scope="module")
def sidecar(tmp_path_factory):
    path = test_metronix.write_atss(tmp_path_factory.mktemp("atss"), old=True).with_suffix(".json")
    return path, path.read_text()


def read_run(folder):
    run = MetronixRun(folder)
    rmt_table(run, {})
    run.stamp(RmtSounding(id="1", duration_s=1.0)).model_dump_json()
    return np.concatenate([block.samples for block in run.blocks(1 << 18, lambda done, total: None)])


def read_sound(path):
    with SoundFileReader(path) as reader:
        return np.concatenate([block.samples for block in iter(lambda: reader.read(1000), None)])


def sound(kind):
    soundfile.write(file := io.BytesIO(), RAMP, 8000, format=kind)
    return file.getvalue()


@pytest.mark.parametrize("offset", [0, 4, 8, 12, 20, 0x24, 0x28, 0x30, 0x3C, 0x48, 0x4C, 0x60, 0x64])
def test_a_damaged_ats_header_gives_samples_or_an_input_error(ats, offset):
    path, whole = ats
    for junk in (bytes(4), b"\xff" * 4, *(struct.pack("<f", x) for x in (1e-44, 3e38, np.inf))):
        path.write_bytes(whole[:offset] + junk + whole[offset + 4 :])
        with suppress(InputError):
            assert np.isfinite(read_run(path.parent)).all()


@given(st.integers(0, 1100) | st.integers(0, 4 * test_metronix.COUNT))
def test_a_cut_ats_file_gives_its_start_and_says_so(ats, size):
    path, whole = ats
    path.write_bytes(whole)
    expected = read_run(path.parent)
    path.write_bytes(whole[:size])
    with warnings() as seen, suppress(InputError):
        found = read_run(path.parent)
        assert np.array_equal(found, expected[: len(found)])
        assert "cut short" in seen[0].getMessage()


@pytest.mark.parametrize("key", ["date", "time", "fracs", "angle", "units", "latitude", "sensor_calibration"])
def test_a_damaged_atss_description_gives_samples_or_an_input_error(sidecar, key):
    path, whole = sidecar
    for value in (None, [], "x", -1e300, 1e300, "0001-01-01", "9999-12-31", {"f": [1], "a": []}):
        path.write_text(json.dumps(json.loads(whole) | {key: value}))
        with suppress(InputError):
            assert np.isfinite(read_run(path.parent)).all()


@given(st.integers(0, 2000), st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]))
def test_an_atss_description_is_read_in_any_encoding_unless_it_is_cut(sidecar, size, encoding):
    path, whole = sidecar
    path.write_text(whole, encoding)
    assert MetronixRun(path.parent).channels[-1].azimuth_deg == 90
    path.write_text(whole[:size], encoding)
    with pytest.raises(InputError, match="damaged"):
        MetronixRun(path.parent)


@pytest.mark.parametrize("kind", ["WAV", "RF64", "AIFF", "FLAC"])
@given(at=st.integers(0, 100), junk=st.binary(min_size=1, max_size=4))
def test_a_damaged_sound_header_gives_samples_or_an_input_error(folder, kind, at, junk):
    whole = sound(kind)
    (path := folder / "a.wav").write_bytes(whole[:at] + junk + whole[at + len(junk) :])
    with suppress(InputError):
        assert read_sound(path).size


@pytest.mark.parametrize("kind", ["WAV", "RF64", "AIFF", "FLAC"])
@given(percent=st.integers(0, 99))
def test_a_cut_sound_file_gives_its_start_and_says_so(folder, kind, percent):
    whole = sound(kind)
    (path := folder / "a.wav").write_bytes(whole[: len(whole) * percent // 100])
    with warnings("emdaq_drivers") as seen, suppress(InputError):
        found = read_sound(path)
        assert np.array_equal(found, RAMP[: len(found)])
        assert seen


@given(st.integers(0, 16_000), st.binary(max_size=8), st.booleans())
def test_a_damaged_run_gives_only_true_results_and_reports_a_loss(folder, at, junk, cut):
    ((original, _),) = readable_runs(FIXTURES / "hem")
    run = shutil.copytree(original, folder / original.name, dirs_exist_ok=True)
    whole = (path := run / "results-0001.mcap").read_bytes()
    path.write_bytes(whole[:at] + junk + (b"" if cut else whole[at + len(junk) :]))
    with warnings() as seen:
        assert readable_runs(run)
        found, expected = list(stored_results(run)), list(stored_results(original))
    assert set(found) <= set(expected)
    assert found == expected or seen or not found  # with no chunk left, it is a run with no results yet


def changed_settings(folder, method, text):
    (file := folder / "changes.toml").write_text(text)
    ((run, header),) = readable_runs(FIXTURES / method)
    header.settings |= {"catalogue": [{"name": "own", "frequency_hz": 2e4}]} if method == "rmt" else {}
    return _run_settings(run, header, read_toml(file), file)[1]


def test_a_gex_file_counts_over_a_runs_stored_settings(folder):
    (folder / "a.gex").write_text(tem_samples.gex())
    found = changed_settings(folder, "tem", 'gex = "a.gex"\ntransmitter.current_a = 3.0\n')
    assert [(s.name, s.turns, s.current_a) for s in found.segments] == [("LM", 1, 3), ("HM", 4, 3)]
    assert (found.receiver.offset_m, found.geometry.loop_area_m2) == ((-13, 0), 2500)


def test_other_changes_keep_a_runs_own_catalogue(folder):
    assert [entry.name for entry in changed_settings(folder, "rmt", "min_snr_db = 12").catalogue] == ["own"]


@pytest.mark.parametrize(("method", "text"), [("lockin", "window_s = 1e12"), ("rmt", "min_snr_db = 1e12")])
def test_an_absurd_setting_is_explained(folder, method, text):
    (file := folder / "changes.toml").write_text(text)
    with pytest.raises(InputError, match=f"not enough memory|mistyped exponent|{text.split()[0]}"):
        list(process(FIXTURES / method, file))


def test_a_name_with_a_null_in_it_is_explained(folder):
    with pytest.raises(InputError, match="cannot be a file's name"):
        changed_settings(folder, "tem", r'gex = "a\u0000"')


def test_a_missing_quadrature_leaves_the_inphase(folder):
    text = "fid,alt,lat,lon,cpi,cpq\n0,30,1,1,12.5,\n1,30,1,1,,7.5\n"
    found = test_hem_files.samples(*test_hem_files.files(folder, text))
    assert [s["inphase_ppm"] + s["quadrature_ppm"] + s["rho_ohm_m"] for s in found] == [
        [12.5, None, None],
        [None, 7.5, None],
    ]


@pytest.mark.parametrize(
    "name", ["007", "1e5", "=1+1", " @a", "-3", "\t+1", 'a,"b";=c', "a\r\nb", "*", "Süd"]
)
def test_names_stay_text_in_exported_tables(folder, name):
    sample = next(process(*test_hem_files.files(folder, test_hem_files.CSV)))
    table, xyz, points = (io.StringIO(newline="") for _ in range(3))
    for write, file in ((write_csv, table), (write_xyz, xyz), (write_geojson, points)):
        write([sample.model_copy(update={"line": name})], file)
        file.seek(0)
    shown = f"'{name}" if name.strip()[0] in "=+-@" else name
    assert [row["line"] for row in csv.DictReader(table)] == [shown]
    assert '"' + shown.replace('"', '""') + '"' in table.getvalue()
    _, heading, _, row = xyz.read().splitlines()
    cells = dict(zip(heading.split()[1:], next(csv.reader([row], delimiter=" ")), strict=True))
    assert cells["line"] == name.replace("\r\n", " ")
    assert json.load(points)["features"][0]["properties"]["line"] == name
