from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from emdaq.runtime import clock
from tests.field.stations import Listener, at, daemon, hum_station, open_broker
from tests.ports import spare_port
from tests.programs import emdaq
from tests.rig import Rig
from tests.waiting import eventually, wait_until

YEAR_S = 365 * 86_400


class WrongClock:
    """Sets the clock that one process sees, and leaves its monotonic time alone as a real step does."""

    def __init__(self, folder, offset_s):
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        self._file = folder / "offset"
        self.set(offset_s)
        self.environment = {
            "LD_PRELOAD": library or pytest.skip("libfaketime is not installed"),
            "FAKETIME_TIMESTAMP_FILE": self._file,
            "FAKETIME_NO_CACHE": 1,
            "FAKETIME_DONT_FAKE_MONOTONIC": 1,
        }

    def set(self, offset_s):
        self._file.with_suffix(".new").write_text(f"{offset_s:+d}\n")
        self._file.with_suffix(".new").replace(self._file)


def years_out(status):
    return round((datetime.fromisoformat(status["time_utc"]) - datetime.now(UTC)).total_seconds() / YEAR_S)


def test_a_wrong_and_stepped_clock_disturbs_neither_sample_times_nor_commands(bench, tmp_path):
    port, wrong = spare_port(), WrongClock(tmp_path, 7 * YEAR_S)
    rig = Rig(bench, tmp_path, ["lockin"], speed=10)
    rig.table["mqtt"] = at(port)

    def ctl(verb):
        return emdaq("ctl", verb, "--broker", at(port)["broker"]).stdout

    with open_broker(tmp_path, port), Listener(port) as office, daemon(rig.write(), wrong.environment):
        wait_until(lambda: office.on("/status"))
        assert years_out(office.last("/status")) == 7
        assert (ctl("arm"), ctl("start")) == ("lockin: armed\n", "lockin: running\n")
        for years in (-20, 3):
            wrong.set(years * YEAR_S)
            wait_until(lambda: years_out(office.last("/status")) == years)  # noqa: B023
            count = len(office.on("/results/"))
            wait_until(lambda: len(office.on("/results/")) > count + 2)  # noqa: B023
        assert office.last("/state")["warnings"] == []
        assert ctl("stop") == "lockin: idle\n"
        assert all(status["online"] for status in office.on("/status"))
    times_s = [datetime.fromisoformat(result["time_utc"]).timestamp() for result in office.on("/results/")]
    assert np.diff(times_s) == pytest.approx(1.0, abs=1e-5)


async def test_a_stepped_clock_neither_ends_nor_prolongs_a_lease(bench, tmp_path, monkeypatch):
    rig, real_time = Rig(bench, tmp_path, ["mmr"], speed=1), clock.time.time
    rig.change(procedure={"signal_s": 100.0})
    rig.table["lease_s"] = 4
    async with rig.running():
        await rig.do("arm", "start")
        await eventually(lambda: rig.scene.circuit.energised)
        await rig.do("renew")
        monkeypatch.setattr(clock.time, "time", lambda: real_time() + YEAR_S)
        since_s = rig.world.now_s()
        await eventually(lambda: rig.world.now_s() > since_s + 0.5)
        assert (rig.state.state, rig.scene.circuit.energised) == ("running", True)
        monkeypatch.setattr(clock.time, "time", lambda: real_time() - YEAR_S)
        await eventually(lambda: "lease lapsed" in (rig.state.reason or ""))
        assert not rig.scene.circuit.energised


@pytest.mark.parametrize("step_s", [-YEAR_S, -300, 25, YEAR_S])
def test_a_command_on_its_way_during_a_step_keeps_its_expiry(monkeypatch, step_s):
    station, before, real_time = clock.StationClock(), datetime.now(UTC), clock.time.time
    monkeypatch.setattr(clock.time, "time", lambda: real_time() + step_s)
    for now in (before, before + timedelta(seconds=step_s)):
        assert not station.has_passed(now + timedelta(seconds=15))
        assert station.has_passed(now - timedelta(seconds=30))


def test_an_emergency_stop_is_obeyed_however_late_but_not_when_retained_for_a_system_with_no_source(tmp_path):
    port, topic = spare_port(), "emdaq/lab/hum/command"
    late = {"command": "estop", "expires_utc": "1999-01-01T00:00:00Z"}
    with open_broker(tmp_path, port), Listener(port) as office:
        office.publish(topic, {"id": "kept", **late}, retain=True)
        with daemon(hum_station(tmp_path, at(port))):
            wait_until(lambda: office.on("/reply") and office.last("/state").get("state") == "running")
            office.publish(topic, {"id": "late", **late})
            wait_until(lambda: len(office.on("/reply")) == 2)
    kept, obeyed = office.on("/reply")
    assert "retained commands are not obeyed" in kept["error"]
    assert (obeyed["ok"], obeyed["state"]) == (True, "fault")
