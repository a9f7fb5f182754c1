"""Every setting has stated bounds, and what lies beyond them gets a clear refusal."""

import importlib
import pkgutil
import sys
import tomllib
from typing import Any, Literal

import numpy as np
import pytest
import soundfile
import tomli_w

from emdaq.cli import main
from emdaq.control.station_tables import StationTable
from emdaq.formats.toml import overlaid, read_toml, validated
from emdaq.hardware.limits import Limits
from emdaq.methods.mmr.plan import PlanSettings, build_plan
from emdaq.offline.processing import process
from emdaq.survey.registry import method_named
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.settings import Settings

PACKAGES = ("emdaq", "emdaq_drivers", "emdaq_dsp", "emdaq_simulators")
# Their own validator bounds these names; see test_a_name_has_a_largest_length.
NAMES = {"StationTable.station", "StationTable.devices.KEY", "StationTable.systems.KEY"}
BOUNDED_ELSEWHERE = {
    "MainframeSettings.modules.KEY",  # 1 to 8, which a schema cannot say of a key
}


def subclasses(base):
    return {found for child in base.__subclasses__() for found in (child, *subclasses(child))}


def settings_models():
    for package in PACKAGES:
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    return [model for model in subclasses(Settings) if model.__module__.partition(".")[0] in PACKAGES]


def unbounded(schema, place):
    """A `$ref` is another model, which has its own turn."""
    if "enum" in schema or "const" in schema:
        return
    needed = {
        "number": [("minimum",), ("maximum", "exclusiveMaximum")],  # "above 0" would let 1e-300 in
        "integer": [("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")],
        "string": [("maxLength",)],
        "array": [("maxItems",)],
        "object": [] if "properties" in schema else [("maxProperties",)],
    }.get(schema.get("type"), [])
    if not all(schema.keys() & set(choices) for choices in needed):
        yield place
    if schema.get("additionalProperties"):
        yield from unbounded({"type": "string"} | schema.get("propertyNames", {}), f"{place}.KEY")
    for key, inner in schema.get("properties", {}).items():
        yield from unbounded(inner, f"{place}.{key}")
    within = [*schema.get("anyOf", ()), *schema.get("prefixItems", ())]
    for inner in (*within, schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from unbounded(inner, place)


def test_every_setting_has_bounds():
    models = settings_models()
    found = {place for model in models for place in unbounded(model.model_json_schema(), model.__name__)}
    assert len(models) > 60
    assert not found - NAMES - BOUNDED_ELSEWHERE


def test_the_walk_finds_each_kind_of_missing_bound():
    class Loose(Settings):
        number: float | None
        count: int
        text: str
        pair: tuple[float, float]
        entries: list[bool]
        table: dict[str, bool]

    found = set(unbounded(Loose.model_json_schema(), ""))
    assert found == {f".{key}" for key in (*Loose.model_fields, "table.KEY")}


def test_a_name_has_a_largest_length():
    long = "a" * 64
    with pytest.raises(InputError) as error:
        validated(StationTable, {"station": long, "devices": {long: {}}, "systems": {long: {}}}, "file")
    assert str(error.value).count("cannot be a name") == len(NAMES)


@pytest.fixture
def refusal(monkeypatch, capsys):
    def refusal(*arguments):
        monkeypatch.setattr(sys, "argv", ["emdaq", *map(str, arguments)])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it
        monkeypatch.setattr("emdaq.cli.terminal.log_to_stderr", lambda **options: None)
        with pytest.raises(SystemExit) as ending:
            main()
        (line,) = capsys.readouterr().err.splitlines()
        assert ending.value.code == 2
        assert len(line.partition(".toml")[2]) < 650  # whatever the length of the path
        return line

    return refusal


def depths(count, step=0.8):
    return f"{{first = 0, step = {step}, count = {count}}}"


def strings(*given):
    return f"systems.mmr.procedure.strings = [{{first_electrode = 1, depths_m = {depths(*given)}}}]\n"


STATION_CHANGES = [
    (
        "mmr",
        f"{strings(1000)}systems.mmr.procedure.sensor_depths_m = {depths(1000)}",
        "procedure: the plan has over 200000 readings; give fewer sensor_depths_m",
    ),
    ("mmr", strings(10_000), "strings: their depths_m give 10000 electrodes; give at most 5000"),
    ("mmr", f"{strings(1000, 0)}systems.mmr.procedure.dipole_length_m = 1e-3", "strings: over 5000 pairs"),
    ("mmr", strings(16, 1e8), "depths_m[3]: must be at most 100000000"),
    (
        "tem",
        f"systems.tem.settings.receiver.lowpass_hz = {[3e5] * 10_000}",
        "receiver.lowpass_hz: has 10000 entries; give at most 32",
    ),
    ("mmr", "rotate_mb = 1e308", "rotate_mb: must be at most 1000000000, not 1e+308; check the number"),
    (
        "tem",
        f"systems.tem.settings.transmitter.turns = {'9' * 400}",
        "transmitter.turns: a number of over 40 digits; correct it",
    ),
    ("tem", f"systems.tem.settings.transmitter.turns = '{'9' * 400}'", "turns: must be at most 1000000,"),
    ("tem", "systems.tem.settings.transmitter.loop_side_m = 1e200", "loop_side_m: must be at most"),
    ("tem", "systems.tem.settings.transmitter.loop_side_m = 1e-200", "loop_side_m: must be at least 1e-06"),
    ("tem", "systems.tem.settings.channels.z.scale = -1e-200", "z.scale: -1e-200 is nearer to 0 than"),
    ("mmr", "systems.mmr.settings.geometry.transmitter_m = [0, 5e-324]", "transmitter_m[2]: 4.94066e-324 is"),
    ("mmr", "systems.mmr.limits.max_current_a = true", "limits.max_current_a: must be a number, not true"),
    ("mmr", "devices.generator.max_current_a = true", "generator.max_current_a: must be a number, not true"),
    ("tem", "systems.tem.settings.receiver.offset_m = [1, false]", "offset_m[2]: must be a number, not true"),
    ("mmr", "inversion.rho_ohm_m = true", "inversion.rho_ohm_m: must be a number or [lowest, highest]"),
    ("mmr", "inversion.roughness = true", "inversion.roughness: must be"),
    ("mmr", f"data_dir = '{'a ' * 3000}'", "data_dir: the path has over 4096 characters"),
    ("mmr", f"systems.mmr.source = '{'a ' * 3000}'", "source: has 6000 characters; give at most 4096"),
]


@pytest.mark.parametrize(("method", "change", "message"), STATION_CHANGES, ids=lambda text: text[:40])
def test_a_station_file_beyond_the_bounds_is_refused(tmp_path, refusal, monkeypatch, method, change, message):
    # A file that is let through must fail the test, and not reach for the template's instruments.
    monkeypatch.setattr("emdaq.cli.check.check_station", None)
    template = method_named(method).template.read_text("utf-8")
    path = tmp_path / "station.toml"
    path.write_text(tomli_w.dumps(overlaid(tomllib.loads(template), tomllib.loads(change))))
    line = refusal("check", path)
    assert line.startswith(f"emdaq: {path}: ")
    assert message in line


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a" + " . a" * 30_000 + " = 1", "line 2: a . a . a"),
        ("[" + '"a, b".' * 30_000 + "c]", "over 32 parts"),
        ("x = {" + "'#' . " * 30_000 + "c = 1}", "over 32 parts"),
        ('x = """a""""\n' + "a . " * 30_000 + "c = 1", "line 3"),
        ("".join(f"k{n}{'.a' * 30} = 1\n" for n in range(4000)), "over 100000 dots"),
        ("x = " + "{a.a.a.a.a.a.a.a.a.a = " * 150 + "1" + "}" * 150, "nest too deeply"),
        ("x = [1, 0x" + "f" * 3900 + "]", "x[2]: a number of over 40 digits"),
        ("x = " + "9" * 5000, "line 2: a word or space of over 4000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_oversized_toml_is_refused(tmp_path, refusal, text, message):
    (path := tmp_path / "station.toml").write_text(f"# first line\n{text}\n")
    line = refusal("check", path)
    assert line.startswith(f"emdaq: {path}")
    assert message in line


def test_dots_in_text_comments_and_numbers_are_not_keys(tmp_path):
    dots = "a." * 100
    text = f'# {dots}\na = "\\"{dots}"\nb = \'{dots}\'\nc = """\n"{dots}\n"""\nd = \'\'\'\n\'{dots}\'\'\'\n'
    text += f"e = {[0.5] * 110_000}\n"
    (tmp_path / "a.toml").write_text(text)
    assert read_toml(tmp_path / "a.toml") == tomllib.loads(text)


LOCKIN = "method = 'lockin'\nfrequencies_hz = [50.0]\nchannels.a.index = 0"
TEM = """
method = "tem"
channels.z.index = 0
receiver.area_m2 = 100
gates = {first_s = 1e-4, last_s = 5e-3, count = 10}
transmitter = {loop_side_m = 50, base_frequency_hz = 25, ramp_off_s = 5e-5, current_a = 1, first_turn_on_s=0}
"""
MMR = "method = 'mmr'\nfrequency_hz = 25\ngeometry.borehole_separation_m = 5\n" + "".join(
    f"channels.{name}.index = {index}\n"
    for index, name in enumerate(("bx", "by", "bz", "reference_x", "reference_y", "reference_z", "current_1"))
)
RMT = "method = 'rmt'\nchannels = {ex = {index = 0, unit = 'V/m'}, hy = {index = 1, unit = 'nT'}}"
HEM = """
method = "hem"
channels = {a.index = 0, b.index = 1}
coils = [{frequency_hz = 400, separation_m = 8, geometry = "hcp", receiver = "a", reference = "b"}]
"""
SLOW = "transmitter.base_frequency_hz = 0.05\n"
LONG_WAVEFORM = [[-5, 0], *([-5 + n / 100, 1] for n in range(1, 500)), [0, 0]]


@pytest.fixture
def recording(tmp_path):
    def recording(rate_hz, settings, change):
        soundfile.write(tmp_path / "a.wav", np.zeros((1000, 7)), rate_hz)
        table = overlaid(tomllib.loads(settings), tomllib.loads(change))
        (tmp_path / "a.toml").write_text(tomli_w.dumps(table))
        return tmp_path / "a.wav", tmp_path / "a.toml"

    return recording


@pytest.mark.parametrize(
    ("rate_hz", "settings", "change", "message"),
    [
        (400, LOCKIN, "frequencies_hz = [50.0, 50.0000001]", "frequencies_hz: a window of 8e+07 s takes"),
        (48_000, LOCKIN, "window_s = 1e5", "window_s: a window of 1e+05 s takes too much memory"),
        (400, LOCKIN, "window_s = 1e5\ntrack_hz = 0.5", "shorten it, or lower track_hz"),
        (10**6, LOCKIN, "output_rate_hz = 1e-4", "output_rate_hz: a window of 2e+04 s takes"),
        (48_000, LOCKIN, f"window_s = 1e4\nfrequencies_hz = {[*range(1, 100)]}", "fewer channels or lines"),
        (48_000, LOCKIN, "window_s = 1e4\noutput_rate_hz = 48e3", "output_rate_hz: 48000 windows of"),
        (10**7, TEM, SLOW, "base_frequency_hz: at 0.05 Hz, a transient has over"),
        (10**6, TEM, "transmitter.base_frequency_hz = true", "base_frequency_hz: must be a number"),
        (
            10**5,
            TEM.replace("first_s = 1e-4, last_s = 5e-3, count = 10", ""),
            f"{SLOW}gates = {{open_s = {[n / 1000 for n in range(1, 101)]}, close_s = {[4] * 100}}}",
            "gates: together they cover over",
        ),
        (10**5, TEM, f"{SLOW}transmitter.waveform = {LONG_WAVEFORM}", "waveform: its 501 points take"),
        (
            10**5,
            TEM.replace("loop_side_m = 50, ", ""),
            f"receiver.coincident = true\ntransmitter.loop_corners_m = {[[n, n * n] for n in range(101)]}",
            "loop_corners_m: give at most 100",
        ),
        (2 * 10**8, RMT, "resolution_hz = 5", "resolution_hz: a window has over"),
        (1, RMT, "sounding_s = 0.05", "sounding_s: a sounding needs at least 96 samples"),
        (10**8, MMR, "", "sample more slowly, or lower integration_s"),
        (10**9, HEM, "", "coils: these frequencies take too much memory"),
    ],
    ids=lambda value: str(value).strip()[:24],
)
def test_settings_too_large_for_the_stream_are_refused(
    recording, refusal, rate_hz, settings, change, message
):
    wav, toml = recording(rate_hz, settings, change)
    line = refusal("process", wav, "--settings", toml)
    assert str(toml) in line
    assert message in line


@pytest.mark.parametrize(("rate_hz", "change"), [(48_000, "output_rate_hz = 1e-4"), (400, "window_s = 1e5")])
def test_a_long_window_that_fits_in_memory_is_taken(recording, caplog, rate_hz, change):
    assert not list(process(*recording(rate_hz, LOCKIN, change)))
    assert "the recording may be too short" in caplog.text


def test_a_large_survey_within_an_offset_is_planned():
    even = {"first": 0, "step": 1, "count": 1000}
    settings = PlanSettings(
        strings=[{"first_electrode": 1, "depths_m": even}],
        layout="vertical_dipole",
        dipole_length_m=2,
        sensor_depths_m=even,
        max_offset_m=0,
    )
    plan = [(reading.a, reading.b, reading.setup.sensor_depth_m) for reading in build_plan(settings, [0.0])]
    assert plan == [(n + 2, n, n) for n in range(1, 999)]


def test_a_layout_with_too_many_combinations_is_refused():
    settings = PlanSettings(
        strings=[{"first_electrode": 1, "depths_m": {"first": 0, "step": 1, "count": 5000}}],
        layout="vertical_dipole",
        dipole_length_m=2,
        sensor_depths_m={"first": 0, "step": 1, "count": 10_000},
        max_offset_m=0,
    )
    with pytest.raises(InputError, match=r"sensor_depths_m: .* combinations to try"):
        build_plan(settings, [0.0] * 5)


def test_numbers_may_be_written_as_text():
    assert Limits(max_current_a="0.5", max_voltage_v="1e2") == Limits(max_current_a=0.5, max_voltage_v=100)
    assert InversionSettings(layers="20", live=0) == InversionSettings(layers=20, live=False)


def test_another_packages_config_gets_no_bounds_and_keeps_its_truth_values():
    class Config(Settings):
        serial: int
        key: str
        either: bool | int
        automatic: float | Literal[False]
        extras: dict[str, Any]

    given = {
        "serial": 10**30,
        "key": "k" * 10**4,
        "either": True,
        "automatic": False,
        "extras": {"a": [True]},
    }
    assert Config(**given).model_dump() == given
    with pytest.raises(InputError, match="serial: must be a number"):
        validated(Config, given | {"serial": True}, "file")
