"""The daemon's own console in headless Chromium, also as deploy/ sets it up."""

import http.client
import os
import socket
import tomllib
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import emdaq
from tests.field import test_deploy
from tests.programs import system_program
from tests.safety.systems import LONG_S, Lockin, Tem
from tests.waiting import wait_until

PATIENCE_MS = 30_000


@pytest.fixture
def page():
    program = system_program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        yield browser.new_page()
        browser.close()


@pytest.fixture
def van(tmp_path, monkeypatch):
    """Set up by the deploy/ that belongs to the emdaq under test."""
    if (deploy := Path(emdaq.__file__).parents[2] / "deploy").is_dir():
        monkeypatch.setattr(test_deploy, "DEPLOY", deploy)
    van = test_deploy.Vehicle(tmp_path / "van", "van1")
    with van.broker():
        yield van


def token_once_served(station):
    def answers():
        connection = http.client.HTTPConnection("127.0.0.1", station.table["console"]["port"])
        try:
            connection.request("HEAD", "/")
            return connection.getresponse().status
        except ConnectionError:
            return None
        finally:
            connection.close()

    wait_until(answers)
    return (station.data_dir / "console-token").read_text().strip()


def open_console(page, station):
    page.goto(f"http://127.0.0.1:{station.table['console']['port']}/#token={token_once_served(station)}")


def test_the_vehicles_console_can_watch_and_stop(van, new_station, page):
    station = new_station("van/etc/emdaq", name=van.name, port=van.port, login=van.login("operator"))
    shipped = tomllib.loads(station.path.read_text())
    station.table["mqtt"] = shipped["mqtt"] | {"broker": van.url}
    tem = Tem(station, step_s=LONG_S)
    station.start(console=True)
    tem.run_to_current()
    open_console(page, station)
    expect(page.locator("#current")).to_contain_text("CURRENT IS FLOWING", timeout=PATIENCE_MS)
    page.locator("#estop").click()
    tem.wait_until_off()
    assert "emergency" in tem.wait_for("fault")["reason"]


@pytest.mark.parametrize("variable", ["JOURNAL_STREAM", "NOTIFY_SOCKET"])
def test_the_token_is_kept_out_of_the_journal(station, variable):
    Lockin(station)
    log, address = os.fstat(station.log.descriptor), f"emdaq-test-{os.getpid()}"
    values = {"JOURNAL_STREAM": f"{log.st_dev}:{log.st_ino}", "NOTIFY_SOCKET": f"@{address}"}
    station.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)).bind(f"\0{address}")
    station.start(console=True, environment={variable: values[variable]})
    token = token_once_served(station)
    wait_until(lambda: f":{station.table['console']['port']}" in station.log.text)
    assert token not in station.log.text


def test_a_running_lock_in_shows_that_current_is_off(station, page):
    hum, tem = Lockin(station), Tem(station)
    station.start(console=True)
    hum.wait_for("running")
    open_console(page, station)
    expect(page.locator("#current")).to_have_text("Current is off", timeout=PATIENCE_MS)
    assert (hum.state["has_source"], tem.state["has_source"]) == (False, True)
