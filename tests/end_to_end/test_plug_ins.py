"""Methods from other packages: those that are broken, and those with unusual systems."""

import os
import re
import sys

import pytest
import tomli_w

from tests.end_to_end.test_example_method import browser_page, press, wait_for_text
from tests.field.stations import stored
from tests.programs import emdaq, json_lines, refusal
from tests.safety import instruments, systems
from tests.safety.station import OUTSIDE, Station
from tests.waiting import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the station under test needs /proc")

ECHO = """
from functools import partial
from pathlib import Path
from typing import Literal

from emdaq.survey import Method
from emdaq_dsp.messages import Result
from emdaq_dsp.settings import Settings
from emdaq_dsp.stream import Event


class EchoSettings(Settings):
    method: Literal["echo"]


class Heard(Result):
    type: Literal["echo.heard"] = "echo.heard"
    kind: str


class Echo:
    def __init__(self, settings, stream):
        self.rate_hz, self.count = stream.rate_hz, 0

    def mark(self, event):
        if event.kind not in ("position", "echo.pulse"):
            return []
        self.count += 1
        return [Heard(id=str(self.count), time_s=event.index / self.rate_hz, kind=event.kind)]

    def feed(self, block):
        return []

    def finish(self):
        return []


class PulseSettings(Settings):
    steps: list[dict[str, int]]


class Pulses:
    def __init__(self, plan):
        self.settings = plan.procedure_settings(PulseSettings)
        plan.require_drive("sine", 0.1, "procedure")

    async def conduct(self, run):
        for electrodes in self.settings.steps:
            with run.collect(Heard) as heard:
                await run.pausable(partial(self.pulse, run, electrodes))
                run.mark(lambda index: Event("echo.pulse", index, {}))
                await heard.get()

    async def pulse(self, run, electrodes):
        if electrodes:
            await run.connect(**electrodes)
        async with run.current("sine", 25.0, 0.1, 0.3):
            await run.reached(await run.now() + run.samples_in(0.3))


PARTS = dict(settings_model=EchoSettings, processor=Echo, outputs=(Heard,), folder=Path(__file__).parent)
"""
"""Gives a result for each position and each pulse."""
LISTENS = ECHO + "METHOD = Method(name='echo', **PARTS)"
SENDS = ECHO + "METHOD = Method(name='echo', procedure=Pulses, **PARTS)"
WATCHES = "from emdaq_dsp.settings import Channel\n" + SENDS.replace("0.1, 0.3)", "0.1, 600)").replace(
    "samples_in(0.3))", "samples_in(600), shunts=[Channel(index=6)])"
)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a method for every process that the test starts, and gives its folder."""
    site = tmp_path / "site"
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (site, OUTSIDE))), prepend=os.pathsep)

    def install(name, code):
        package, record = site / f"plug_{name}", site / f"plug_{name}-1.0.dist-info"
        for folder in (package, record):
            folder.mkdir(parents=True, exist_ok=True)
        (package / "__init__.py").write_text(code)
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: plug_{name}\nVersion: 1.0\n")
        (record / "entry_points.txt").write_text(f"[emdaq.methods]\n{name} = plug_{name}:METHOD\n")
        return package

    return install


@pytest.fixture
def station(tmp_path):
    with Station(tmp_path / "station", embedded=True) as station:
        yield station
        print(station.log.text)


class Echo(systems.System):
    """Has no digitiser."""

    def __init__(self, station):
        self.name, self._station = "echo", station
        self.table = station.table["systems"]["echo"] = {"settings": {"method": "echo"}}
        station.systems["echo"] = self

    def add_source(self, *steps):
        self.source = instruments.Source("generator")
        source = self._station.add(self.source)
        self.table |= {"source": source, "limits": systems.LIMITS, "procedure": {"steps": list(steps)}}

    def add_boxes(self):
        """Four electrodes, with their current terminals in one box and their inputs in the other."""
        boxes = [instruments.Relays(name, self.source) for name in ("power", "signal")]
        terminals = [{"a": [0, 1, 2, 3], "b": [4, 5, 6, 7]}, {"m1": [3, 2, 1, 0], "n1": [7, 6, 5, 4]}]
        self.table["wiring"] = [
            {"switch": self._station.add(box), "first_electrode": 1, "terminals": own}
            for box, own in zip(boxes, terminals, strict=True)
        ]
        return boxes


def console_address(station):
    return wait_until(lambda: re.search(r"console: (http\S+)\n", station.log.text), 60)[1]


def reprocessed(station):
    """Ends the daemon. Gives the results, which are the same when published, stored and made anew."""
    results = stored(station.data_dir)
    wait_until(lambda: station.systems["echo"].results() == results)
    assert station.interrupt() == 0
    assert json_lines(emdaq("process", station.data_dir)) == results
    return results


def test_methods_that_fail_to_load_are_reported_and_the_others_work(install, station, tmp_path):
    causes = {
        "raises": ("raise RuntimeError('no licence')", "RuntimeError: no licence"),
        "other": ("METHOD = 3", "not an emdaq.survey.Method"),
        "misnamed": (LISTENS, "its name and its entry point's must be the same"),
    }
    for name, (code, _) in causes.items():
        install(name, code)
    schemas = emdaq("schemas", "lockin.sample")
    assert schemas.returncode == 0
    for name, (_, cause) in causes.items():
        assert re.search(f"'{name}'.*{cause}", schemas.stderr)
        assert cause in refusal(emdaq("init", "--method", name, cwd=tmp_path))
    hum = systems.Lockin(station)
    station.start()
    wait_until(hum.results)
    assert station.interrupt() == 0
    assert emdaq("export", station.data_dir, "--output", tmp_path / "hum.csv").returncode == 0
    assert "lockin.sample" in (tmp_path / "hum.csv").read_text("utf-8")


@pytest.mark.parametrize("command", ["process", "export"])
def test_the_runs_of_a_broken_method_do_not_hold_back_the_others(install, station, tmp_path, command):
    install("echo", LISTENS)
    hum, echo = systems.Lockin(station), Echo(station)
    echo.add_sensor()
    echo.table["autostart"] = True
    station.start()
    wait_until(lambda: hum.results() and echo.results())
    assert station.interrupt() == 0
    install("echo", "raise RuntimeError('no licence')")
    output = tmp_path / "all.csv"
    finished = emdaq(command, station.data_dir, *(["--output", output] if command == "export" else []))
    assert "no licence" in finished.stderr
    assert "lockin.sample" in (output.read_text("utf-8") if output.exists() else finished.stdout)


def test_a_damaged_preset_is_named_in_one_line(install, station):
    presets = install("echo", LISTENS) / "presets"
    presets.mkdir()
    (presets / "bad.toml").write_text("[settings")
    echo = Echo(station)
    echo.add_sensor()
    echo.table["preset"] = "bad"
    station.path.write_text(tomli_w.dumps(station.table))
    assert "bad.toml" in refusal(emdaq("check", station.path))


@pytest.mark.parametrize(
    "script",
    [
        "export default function view( {",
        "export default (survey) => survey.nothing.here;",
        "export default () => ({ panels: [{ id: 'level', title: 'It has neither traces nor rows' }] });",
    ],
    ids=["syntax", "throws", "bad panel"],
)
def test_a_broken_view_leaves_the_console_usable_and_shows_a_table(install, station, script):
    (install("echo", LISTENS) / "view.js").write_text(script)
    echo = Echo(station)
    echo.add_sensor()
    station.start(console=True)
    with browser_page() as page:
        page.goto(console_address(station))
        press(page, "Arm", "Start")
        wait_until(echo.results)
        press(page, "Emergency stop")
        echo.wait_for("fault")
        wait_for_text(page, "#board", "The view of echo failed")
        wait_for_text(page, "[data-panel='echo.heard']", "position")


def test_a_system_with_only_sensors_records_and_is_reprocessed(install, station):
    install("echo", LISTENS)
    echo = Echo(station)
    echo.add_sensor()
    station.start()
    echo.do("arm", "start")
    wait_until(lambda: len(echo.results()) >= 3)
    echo.do("stop")
    results = reprocessed(station)
    assert {(result["kind"], result["latitude_deg"]) for result in results} == {("position", 50.0)}
    assert results[0]["time_s"] < results[-1]["time_s"]
    assert len(echo.events("position")) == len(results)


def test_a_system_with_only_a_source_records_and_is_reprocessed(install, station):
    install("echo", SENDS)
    echo = Echo(station)
    echo.add_source({}, {})
    station.start()
    echo.do("arm", "start")
    echo.wait_for("idle", reason="finished")
    assert [pulse.detail.current_a for pulse in echo.source.pulses] == [0.1, 0.1]
    assert not echo.source.on
    first, second = reprocessed(station)
    assert second["time_s"] - first["time_s"] >= 0.3
    assert len(echo.events("source.starting")) == 2


def test_named_terminals_in_two_boxes_close_their_relays(install, station):
    install("echo", SENDS)
    echo = Echo(station)
    echo.add_source({"a": 1, "b": 4, "m1": 2, "n1": 3}, {"a": 2, "b": 3, "m1": 1})
    boxes = echo.add_boxes()
    station.start()
    echo.do("arm", "start")
    echo.wait_for("idle", reason="finished")

    def closed_at(time_s):
        return [[change.detail for change in box.changes if change.time_s < time_s][-1] for box in boxes]

    assert [closed_at(pulse.time_s) for pulse in echo.source.pulses] == [[{0, 7}, {2, 5}], [{1, 6}, {3}]]
    assert [(box.closed, box.moves_under_current) for box in boxes] == [(set(), [])] * 2


def test_an_electrode_on_both_the_source_and_an_input_is_refused(install, station):
    install("echo", SENDS)
    echo = Echo(station)
    echo.add_source({"m1": 1, "n1": 3, "a": 1, "b": 4})
    boxes = echo.add_boxes()
    station.start()
    echo.do("arm")
    echo.send("start")
    assert "electrode 1 cannot join both terminal a and m1" in echo.wait_for("fault")["reason"]
    assert echo.source.pulses == []
    assert [box.changes for box in boxes] == [[], []]


@pytest.mark.parametrize(("gain", "cause"), [(0.0, "open circuit"), (4.0, "over-current")])
def test_the_shunts_that_a_method_names_are_watched(install, station, gain, cause):
    install("echo", WATCHES)
    mmr = systems.Mmr(station)
    del mmr.table["wiring"]
    mmr.relays.closed, mmr.source.gain = frozenset({0, 5}), gain
    mmr.table |= {"settings": {"method": "echo"}, "procedure": {"steps": [{}]}}
    station.start()
    mmr.do("arm", "start")
    assert cause in mmr.wait_for("fault", energised=False)["reason"]
