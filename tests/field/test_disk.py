import errno
import shutil
import sys

import pytest

from emdaq.acquisition.backlog import Backlog
from emdaq.recording.disk import DiskGauge
from emdaq.recording.log import LogWriter, Topic
from emdaq.recording.runs import run_folders, stored_stream
from emdaq_dsp.stream import Block
from tests.field.stations import Listener, at, daemon, logged, open_broker
from tests.ports import spare_port
from tests.programs import background, emdaq, json_lines
from tests.rig import Rig
from tests.waiting import wait_until

# emdaq, on a disk whose size is the first argument and which holds only the current folder's recordings.
ON_SMALL_DISK = """
import pathlib, shutil, sys, types
from emdaq.cli import main
size = int(sys.argv.pop(1))
used = lambda: sum(path.stat().st_size for path in pathlib.Path().rglob("*.mcap"))
shutil.disk_usage = lambda path: types.SimpleNamespace(free=size - used())
main()
"""


def transmitting_station(bench, folder, port, **keys):
    rig = Rig(bench, folder, ["mmr"], speed=5)
    rig.change(procedure={"signal_s": 1000.0}, autostart=True)
    rig.table |= {"mqtt": at(port), "unattended": True, **keys}
    return rig


def answer_prompt(office):
    wait_until(lambda: office.last("/state").get("prompt"))
    command = {"id": "go", "command": "continue", "expires_utc": "2999-01-01T00:00:00Z"}
    office.publish("emdaq/demo/mmr/command", command)


def assert_safe(rig):
    assert not rig.scene.circuit.energised
    assert not any(rig.scene.circuit.closed(box) for box in ("box1", "box2", "box3"))
    assert rig.world.unsafe_acts == []


def test_a_filling_disk_gives_its_time_left_warns_and_stops_safe(bench, tmp_path, caplog):
    port = spare_port()
    rig = transmitting_station(bench, tmp_path, port, min_free_mb=100)
    command = [sys.executable, "-c", ON_SMALL_DISK, 101_200_000, "run", rig.write()]
    with (
        open_broker(tmp_path, port),
        Listener(port) as office,
        background(command, tmp_path / "daemon.log", cwd=tmp_path),
    ):
        answer_prompt(office)
        wait_until(lambda: rig.scene.circuit.energised)
        wait_until(lambda: office.last("/state")["state"] == "idle")
        assert_safe(rig)
        assert "the disk is nearly full" in office.last("/state")["reason"]
        warned = [state for state in office.on("/state") if "the disk is filling" in str(state["warnings"])]
        assert warned[0]["state"] == "running"
        wait_until(lambda: office.last("/status")["disk_time_left_s"] == 0)
        assert any(status["disk_time_left_s"] for status in office.on("/status"))
        refused = emdaq("ctl", "arm", "--broker", at(port)["broker"])
        assert (refused.returncode, "min_free_mb" in refused.stderr) == (1, True)

        (run,) = run_folders(rig.data_dir)
        assert list(stored_stream(run))
        assert "damaged" not in caplog.text
        shutil.rmtree(run)  # the crew makes room
        wait_until(lambda: not office.last("/state")["warnings"])
        assert emdaq("ctl", "arm", "--broker", at(port)["broker"]).stdout == "mmr: armed\n"


def test_the_time_left_follows_the_rate_of_the_last_minute(tmp_path):
    gauge, told = DiskGauge(tmp_path, 500_000_000), {}
    for second in range(2002):  # 10 MB a second into 20 GB
        gauge.take(second, 20_500_000_000 - 10_000_000 * second)
        told.setdefault(gauge.warning, (second, gauge.time_left_s))
    assert list(told.values()) == [(0, None), (201, 1799), (1701, 299), (2001, 0)]
    gauge.take(2100, 600_000_000)
    gauge.take(2110, 600_000_000)
    assert (gauge.time_left_s, gauge.warning) == (None, None)


def test_a_write_error_ends_safe_with_one_reason(bench, tmp_path):
    resource = pytest.importorskip("resource")
    port = spare_port()
    rig = transmitting_station(bench, tmp_path, port)
    with open_broker(tmp_path, port), Listener(port) as office, daemon(rig.write()) as child:
        answer_prompt(office)
        wait_until(lambda: rig.scene.circuit.energised)
        resource.prlimit(child.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
        wait_until(lambda: office.last("/state")["state"] == "fault")
        wait_until(lambda: not office.last("/state")["energised"])
    assert_safe(rig)
    reasons = {state["reason"] for state in office.on("/state") if state["state"] == "fault"}
    assert reasons == {f"cannot record in {rig.data_dir}: File too large"}
    assert "Traceback" not in logged(rig.write())
    results = json_lines(emdaq("results", rig.data_dir))
    assert results[: len(office.on("/results/"))] == office.on("/results/")
    assert emdaq("process", rig.data_dir).returncode == 0


async def test_no_result_stands_on_samples_that_a_stalled_disk_never_took(bench, tmp_path, monkeypatch):
    rig, append, put = Rig(bench, tmp_path, ["lockin"], speed=20), LogWriter.append, Backlog.put
    newest = [0.0]

    def noting(self, item):
        if isinstance(item, Block):
            newest[0] = item.end / item.format.rate_hz
        put(self, item)

    def stalling(self, topic, *rest):
        if topic is Topic.BLOCKS and rig.on("lockin.sample"):
            since_s = newest[0]
            wait_until(lambda: newest[0] > since_s + 10)
            raise OSError(errno.EIO, "Input/output error")
        append(self, topic, *rest)

    monkeypatch.setattr(Backlog, "put", noting)
    monkeypatch.setattr(LogWriter, "append", stalling)
    async with rig.running():
        await rig.do("arm", "start")
        assert "Input/output error" in (await rig.reaches("fault")).reason
    (run,) = run_folders(rig.data_dir)
    *_, last = (item for item in stored_stream(run) if isinstance(item, Block))
    assert max(result["time_s"] for result in rig.stored()) <= last.end / last.format.rate_hz + 0.5


def test_the_demo_says_what_it_writes_and_ends_before_the_disk_fills(tmp_path):
    port = spare_port()
    command = [sys.executable, "-c", ON_SMALL_DISK, 500_010_000, "demo", "lockin", "--headless", "--broker"]
    with (
        open_broker(tmp_path, port),
        background([*command, at(port)["broker"]], tmp_path / "demo.log", cwd=tmp_path) as demo,
    ):
        assert demo.wait(60) == 0
    log = (tmp_path / "demo.log").read_text()
    assert "about 10 MB a second" in log
    assert "the disk is nearly full" in log
