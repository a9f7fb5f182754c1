"""The manual's commands, examples, links and promises are true."""

import contextlib
import re
import shlex
import socket
import subprocess
import sys
import threading
import tomllib
import zipfile

import pytest
import tomli_w
import typer

from emdaq.cli import app
from emdaq.recording.runs import run_folders, stored_stream
from tests.end_to_end.manual import PAGES, ROOT, examples
from tests.field.stations import daemon, hum_station
from tests.ports import spare_port
from tests.waiting import wait_until

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_and_named_files_exist(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for name in re.findall(r"[` ]((?:tests|benchmarks|deploy|examples)/[\w./-]+)", text):
        assert (ROOT / name).exists(), name
    for module in re.findall(r"-m benchmarks\.(\w+)", text):
        assert (ROOT / "benchmarks" / f"{module}.py").exists(), module


def test_every_page_is_reached_from_the_readme():
    reached, texts = set(), [PAGES[0].read_text("utf-8")]
    while texts:
        for name in set(re.findall(r"([\w-]+\.md)[#)]", texts.pop())) - reached - {"README.md"}:
            reached.add(name)
            texts.append((ROOT / "docs" / name).read_text("utf-8"))
    assert reached == {page.name for page in PAGES[1:]}


def test_every_command_line_is_one_that_emdaq_takes():
    group = typer.main.get_command(app)
    lines = [line for page in PAGES for block in examples(page, "sh") for line in block.splitlines()]
    commands = [c for line in lines for c in re.findall(r"(?:^|bin/|&& )emdaq ([^#&|>]*)", line)]
    assert len(commands) > 20
    for name, *arguments in map(shlex.split, commands):
        assert group.commands[name].make_context(name, arguments).params is not None


def test_every_toml_example_parses_and_the_station_file_runs(tmp_path):
    assert all(tomllib.loads(block) for page in PAGES for block in examples(page, "toml"))
    station = hum_station(tmp_path, {}, duration_s=5)
    station.write_text(examples(ROOT / "docs" / "station-file.md", "toml")[0])
    assert subprocess.run([sys.executable, "-m", "emdaq", "check", station]).returncode == 0


def run_example(page):
    (code,) = examples(ROOT / "docs" / page, "python")
    names = {}
    exec(code, names)
    return names


def test_the_layered_earth_example_runs():
    assert run_example("earth.md")["decay"].shape == (2,)


def test_the_lockin_example_measures_its_tone():
    names = run_example("lockin.md")
    assert names["amplitude"] == pytest.approx([0.25] * 7, rel=1e-4)
    assert names["phase_deg"] == pytest.approx([30.0] * 7, abs=0.01)
    assert abs(names["phasors"].values[:, 0, 1]).max() < 1e-4
    assert not names["phasors"].values[:, 1:].any()


def test_every_promise_names_a_test_that_exists():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs" / "safety.md").read_text("utf-8"))
    assert len(named) > 25
    for file, test in named:
        assert f"def {test}(" in (ROOT / "tests" / ("" if "/" in file else "field") / file).read_text("utf-8")


@contextlib.contextmanager
def thermometer():
    done = threading.Event()

    def talk():
        with server.accept()[0] as connection, contextlib.suppress(OSError):
            while not done.wait(0.05):
                connection.sendall(b"21.5\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        talker = threading.Thread(target=talk, daemon=True)
        talker.start()
        yield server.getsockname()[1]
        done.set()
        talker.join()


def test_the_example_driver_works_from_a_package_of_its_own(tmp_path):
    example = ROOT / "examples" / "thermometer"
    sensor, _digitiser = examples(ROOT / "docs" / "writing-a-driver.md", "python")  # test_check.py runs that
    assert sensor == (example / "emdaq_thermometer.py").read_text()
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=example, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    station = hum_station(tmp_path, {"embedded_port": spare_port()})

    def temperatures():
        items = (i for run in run_folders(tmp_path / "emdaq-data") for i in stored_stream(run))
        return [item.data["temperature_c"] for item in items if getattr(item, "kind", "") == "temperature"]

    with thermometer() as port:
        table = tomllib.loads(station.read_text())
        table["devices"]["air"] = {"driver": "thermometer", "host": "127.0.0.1", "port": port}
        table["systems"]["hum"]["sensors"] = ["air"]
        station.write_text(tomli_w.dumps(table))
        with daemon(station, {"PYTHONPATH": tmp_path / "site"}):
            assert wait_until(lambda: (tmp_path / "emdaq-data").exists() and temperatures())[0] == 21.5
