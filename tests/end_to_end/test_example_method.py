"""The example method, installed from its wheel, works with every part of emdaq."""

import contextlib
import csv
import math
import os
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest
import tomli_w
from playwright.sync_api import expect, sync_playwright

from tests.field.stations import daemon, logged, stored
from tests.paths import ROOT
from tests.ports import spare_port
from tests.programs import EMDAQ, background, emdaq, json_lines, refusal, system_program
from tests.waiting import wait_until

DISTANCES_M = [5.0, 20.0, 30.9, 45.0]


def assert_true_to_the_ground(readings):
    """Of 100 ohm m, with a hemisphere of 0.5 m radius, and the current's return 50 m away."""

    def potential_v_per_a(distance_m):
        return 100 / (2 * math.pi) * (1 / distance_m - 1 / (50 - distance_m))

    # The far electrode's share is taken at the centre of the near one.
    own_v_per_a = 100 / (2 * math.pi) * (1 / 0.5 - 1 / 50)
    expected_ohm = [own_v_per_a - potential_v_per_a(distance_m) for distance_m in DISTANCES_M]
    assert [float(reading["distance_m"]) for reading in readings] == DISTANCES_M
    assert [float(reading["resistance_ohm"]) for reading in readings] == pytest.approx(expected_ohm, abs=0.1)


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earthing")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT / "examples" / "earthing", check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder / "site"), prepend=os.pathsep)
        yield


@contextlib.contextmanager
def browser_page():
    program = system_program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        with contextlib.closing(browser):
            yield browser.new_page()


def press(page, *names):
    for name in names:
        page.get_by_role("button", name=name, exact=True).click()


def wait_for_text(page, selector, text):
    expect(page.locator(selector)).to_contain_text(text, timeout=30_000)


def plotted(page):
    """Once every distance is on the screen."""
    selector = "[data-panel=fall] .plot"
    ready = "([s, n]) => document.querySelector(s)?.data?.[0].x.length === n"
    page.wait_for_function(ready, arg=[selector, len(DISTANCES_M)], polling=100)
    (trace,) = page.eval_on_selector(selector, "node => node.data")
    return [{"distance_m": x, "resistance_ohm": y} for x, y in zip(trace["x"], trace["y"], strict=True)]


def test_init_writes_a_station_file_that_loads_with_and_without_the_preset(tmp_path):
    station = tmp_path / "station.toml"
    assert emdaq("init", station, "--method", "earthing").returncode == 0
    table = tomllib.loads(station.read_text("utf-8"))
    own = table["systems"]["earthing"]
    own["limits"]["max_current_a"] = 0.01  # the last check of a file, so that no address is tried
    preset = own | {"preset": "line-50m", "settings": {"method": "earthing"}, "procedure": {}}
    for system in (own, preset):
        station.write_text(tomli_w.dumps(table | {"systems": {"earthing": system}}))
        assert re.search(r"procedure\.current_a: .*0\.05 A", refusal(emdaq("check", station)))


def test_the_demo_surveys_by_itself(tmp_path):
    data_dir, log = tmp_path / "demo", tmp_path / "demo.log"
    with background([*EMDAQ, "demo", "earthing", "--headless", "--data-dir", data_dir], log) as demo:
        wait_until(lambda: demo.poll() is not None or "idle (finished)" in log.read_text(), 60)
    assert demo.returncode == 0, log.read_text()
    assert_true_to_the_ground(stored(data_dir))


def test_a_survey_from_the_console_with_a_repeat_is_reprocessed_exported_and_reported(tmp_path):
    station, data_dir, port = tmp_path / "simulated.toml", tmp_path / "emdaq-data", spare_port()
    simulate = [*EMDAQ, "simulate", "earthing", "--broker", f"mqtt://127.0.0.1:{port}"]
    with background(simulate, tmp_path / "simulate.log", cwd=tmp_path) as world, browser_page() as page:
        errors = []
        page.on("pageerror", errors.append)
        wait_until(station.exists)
        ports = {"mqtt": {"embedded_port": port}, "console": {"port": spare_port()}}
        station.write_text(tomli_w.dumps(tomllib.loads(station.read_text()) | ports))
        with daemon(station):
            page.goto(wait_until(lambda: re.search(r"console: (http\S+)\n", logged(station)), 60)[1])
            press(page, "Arm", "Start")
            answers = [(5, "Continue"), (20, "Repeat"), *((place, "Continue") for place in DISTANCES_M)]
            for distance_m, answer in answers:
                wait_for_text(page, "#prompt", f"Put the probe {distance_m:g} m")
                press(page, answer)
            wait_for_text(page, "#prompt", "finished")
            wait_for_text(page, "#board", "4 of 4 readings are good")
            assert_true_to_the_ground(plotted(page))

        first, *standing = results = stored(data_dir)
        assert standing[0]["replaces"] == first["id"]
        assert_true_to_the_ground(standing)
        assert json_lines(emdaq("process", data_dir)) == results

        assert emdaq("export", data_dir, "--output", tmp_path / "readings.csv").returncode == 0
        rows = csv.DictReader((tmp_path / "readings.csv").read_text("utf-8-sig").splitlines())
        assert_true_to_the_ground(list(rows))

        assert emdaq("report", data_dir, cwd=tmp_path).returncode == 0
        page.goto((tmp_path / "report.html").as_uri())
        assert_true_to_the_ground(plotted(page))
    assert errors == []
    assert world.returncode == 0, "the simulated world saw an unsafe act"
