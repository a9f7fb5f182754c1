"""Every reader of text: saved in any way, damaged, cut off or too large."""

import json
import logging
import re
from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emdaq.control.station_file import load_station
from emdaq.formats.columns import column_blocks
from emdaq.formats.toml import read_toml
from emdaq.methods.hem.table import read_hem_table
from emdaq.methods.mmr.plan import PlanSettings, build_plan
from emdaq.methods.rmt.calibration import read_calibration
from emdaq.methods.rmt.catalogue import read_catalogue
from emdaq.methods.tem.gex import gex_settings
from emdaq.mqtt.access import Access, AccessError
from emdaq.offline.processing import process
from emdaq.survey.registry import method_named, method_of
from emdaq_dsp.errors import InputError
from tests.daemon.methods.hem import test_hem_files
from tests.daemon.methods.rmt import test_edi
from tests.daemon.methods.tem import tem_samples


def results(path):
    return [json.loads(r.model_dump_json(exclude={"file_header"})) for r in process(path, None)]


def settings(path):
    table = read_toml(path)
    return method_of(table, path).settings(table, path)


def station(path):
    found = load_station(path)
    return found.name, list(found.systems), found.mqtt


def schedule(path):
    return method_named("mmr").extras.inline_files({"schedule": path.name}, path.parent)["schedule"]


def plan(path):
    strings = [{"first_electrode": 1, "depths_m": [1.0, 2.0, 3.0]}]
    table = {"strings": strings, "plan": path.name}
    return build_plan(PlanSettings.model_validate(table, context={"folder": path.parent}), [0.0])


def coil(path):
    table = read_calibration(path, True)
    return list(zip(*table.values(), strict=True))


def columns(path):
    blocks = column_blocks(path, 10.0, {0, 1, 2}, lambda done, total: None)
    return [(b.start + at, row) for b in blocks for at, row in enumerate(b.values().tolist())]


def flight(path):
    (source := path.with_name("bird.toml")).write_text(test_hem_files.SETTINGS)
    readings = read_hem_table(path, settings(source), lambda done, total: None)
    return [repr((r.time_s, r.ppm.tolist(), r.height_m, r.latitude_deg, r.line)) for r in readings]


def password(path):
    try:
        return Access("crew", str(path), None, None, None).login()
    except AccessError as error:
        raise InputError(str(error)) from None


class Kind(NamedTuple):
    read: Callable
    text: str
    refusals: tuple[tuple[str, str], ...] = ()
    """The ways of saving that the format forbids, each with what its message says."""


TOML = (
    ("decimal commas", "numbers a decimal point"),
    ("title", "not valid TOML"),
    ("capitals", "method|did you"),
)
SCHEDULE = "start_s,end_s,polarity,a_x_m,a_y_m,a_depth_m,b_x_m,b_y_m,b_depth_m,sensor_depth_m\n"
KINDS = {
    "station": Kind(station, method_named("mmr").template.read_text("utf-8"), TOML),
    "settings": Kind(settings, test_hem_files.SETTINGS + "# Köln\n", TOML),
    "schedule": Kind(
        schedule, SCHEDULE + "0.5,2.5,normal,0,0,1.5,0,0,3.5,2.25\n3.5,5.5,reverse,0,0,1.5,0,0,3.5,2.25\n"
    ),
    "plan": Kind(plan, "a,b,sensor_depth_m\n1,2,1.25\n2,3,12.75\n"),
    "calibration": Kind(coil, "frequency_hz,mv_per_nt,phase_deg\n10.5,200.5,80.25\n20.5,210.5,70.25\n"),
    "metronix": Kind(
        coil, "Hz V/(nT*Hz) deg\nChopper On\n1.0E+01 2.0E-02 8.0E+01\n2.0E+01 1.5E-02 7.5E+01\n"
    ),
    "catalogue": Kind(read_catalogue, "name,frequency_hz\nÖ3,23400.5\nDCF77,77500\n"),
    "gex": Kind(gex_settings, tem_samples.gex()),
    "usf": Kind(results, tem_samples.terratem((5e-5,)), (("decimal commas", "decimal comma"),)),
    "usf with a waveform": Kind(results, tem_samples.stem(), (("decimal commas", "decimal comma"),)),
    "zonge": Kind(results, tem_samples.zonge().replace("100.", "100").replace("120.", "120")),
    "temfast": Kind(results, tem_samples.temfast()),
    "columns": Kind(columns, "hx,hy,ex\n1.5,-2.25,3\n4,5.5,-6\n7.125,8,19.75\n"),
    "hem csv": Kind(flight, test_hem_files.CSV),
    "hem xyz": Kind(flight, test_hem_files.XYZ),
    "edi": Kind(results, test_edi.HEAD.replace("Köln", "Ö") + test_edi.section(test_edi.DATA) + ">END\n"),
    "password": Kind(password, "Ö-7\n", (("title", "password alone"),)),
}
WAYS = {
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")},
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", semicolons(text)).encode(),
    "capitals": lambda text: text.upper().encode(),
    "title": lambda text: f"Survey at Köln, day 2\n\n{text}".encode(),
    "blank rows": lambda text: f"\n{text}".replace("\n", "\n\n").encode(),
}
ODD_WORDS = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-308",
    "9" * 30,
    "nan",
    "inf",
    "x",
    "*",
    '"',
    "\0",
    "²",
    "[",
    "\n",
    "1,5",
]
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def semicolons(text):
    return text.replace(",", ";") if "," in text.splitlines()[0] else text


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("any") / "given.txt"

    def read(kind, data):
        path.write_bytes(data)
        return kind.read(path)

    return read


@contextmanager
def warnings(package="emdaq"):
    seen, handler = [], logging.Handler(logging.WARNING)
    handler.emit = seen.append
    logging.getLogger(package).addHandler(handler)
    try:
        yield seen
    finally:
        logging.getLogger(package).removeHandler(handler)


@each_kind
@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_saving_gives_the_same_result_or_names_the_cause(read, kind, way):
    if cause := dict(kind.refusals).get(way):
        with pytest.raises(InputError, match=rf"given\.txt.*({cause})"):
            read(kind, WAYS[way](kind.text))
    else:
        assert read(kind, WAYS[way](kind.text)) == read(kind, kind.text.encode())


@each_kind
@given(data=st.data())
def test_mistyped_words_give_a_result_or_an_input_error(read, kind, data):
    parts = re.split(r"([-+\w.]+)", re.sub(r" *#.*", "", kind.text))
    places = st.integers(0, len(parts) // 2 - 1)
    for place, word in data.draw(
        st.lists(st.tuples(places, st.sampled_from(ODD_WORDS)), min_size=1, max_size=2)
    ):
        parts[2 * place + 1] = word
    with suppress(InputError):
        read(kind, "".join(parts).encode())


@each_kind
@given(ends=st.tuples(st.integers(0, 100), st.integers(0, 100)), junk=st.binary(max_size=40))
def test_lost_repeated_and_random_bytes_give_a_result_or_an_input_error(read, kind, ends, junk):
    whole = kind.text.encode()
    first, last = (len(whole) * percent // 100 for percent in ends)
    with suppress(InputError):
        read(kind, whole[:first] + junk + whole[last:])


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("station", "settings", "password")])
def test_a_cut_within_the_last_row_never_changes_the_result_in_silence(read, name):
    kind = KINDS[name]
    whole = kind.text.encode()
    expected = read(kind, whole)
    last_row_at = whole.rindex(b"\n", 0, -1) + 1
    without_it = None
    with suppress(InputError):
        without_it = read(kind, whole[:last_row_at])
    for size in range(last_row_at + 1, len(whole)):
        with warnings() as seen, suppress(InputError):
            found = read(kind, whole[:size])
            assert found in (expected, without_it) or seen, size


@pytest.mark.parametrize(
    "name", [name for name in KINDS if name not in ("columns", "hem csv", "hem xyz", "password")]
)
def test_a_file_beyond_its_limit_is_refused_unread(tmp_path, name):
    kind, path = KINDS[name], tmp_path / "large.txt"
    limit_mb = 200 if kind.read is results else 4
    with path.open("wb") as file:
        file.write(kind.text.encode() + b"\n" * 5000)
        file.truncate(limit_mb * 10**6 + 1)
    with pytest.raises(InputError, match=f"over {limit_mb} MB"):
        kind.read(path)
    path.unlink()


@each_kind
@pytest.mark.parametrize("letter", "1 ")
def test_an_endless_word_is_refused(read, kind, letter):
    with pytest.raises(InputError, match="over 4000 characters"):
        read(kind, f"{kind.text}{letter * 500_000}x\n".encode())


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("settings", "-9999", "[" * 3000, "nest too deeply"),
        ("gex", "RemoveInitialGates=0", "RemoveInitialGates=-2", "RemoveInitialGates must be a whole"),
        ("gex", "TurnsLM=1", "TurnsLM=1.5", "NumberOfTurnsLM must be a whole"),
        ("gex", "NoGates=9", "NoGates=1e12", "the gate table has 9"),
        ("zonge", "TXdy=   50.0", "TXdy=1e-29", "not a number of turns"),
        ("catalogue", "DCF77", "Total", "total is no station"),
        ("station", "mains_hz = 50", "mains_hz = 1e-308", "mistyped exponent|mains_hz"),
        ("edi", ">FREQ //2", ">FREQ //2000000000000", "2 values, not 2000000000000"),
        ("station", "count = 16", "count = 1000000000000", "10000"),
    ],
    ids=lambda value: value[:20],
)
def test_an_absurd_value_is_refused(read, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(KINDS[name], KINDS[name].text.replace(old, new).encode())
