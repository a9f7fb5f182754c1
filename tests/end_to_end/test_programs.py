"""The commands as a user types them."""

import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from tests.ports import spare_port
from tests.programs import EMDAQ, background, emdaq, json_lines, mosquitto, refusal, system_program
from tests.waiting import wait_until

SETTINGS = 'method = "lockin"\nfrequencies_hz = [50.0]\ntrack_hz = 0.5\nchannels.coil = { index = 0 }\n'


@pytest.fixture
def recording(tmp_path):
    soundfile.write(tmp_path / "hum.wav", 0.5 * np.sin(2 * np.pi * 50.1 * np.arange(12_000) / 1000), 1000)
    (tmp_path / "settings.toml").write_text(SETTINGS)
    return tmp_path


def playback_station(folder, mqtt):
    (folder / "station.toml").write_text(
        f'station = "lab"\n[mqtt]\n{mqtt}\n'
        '[devices.tape]\ndriver = "file"\npath = "hum.wav"\nspeed = 20\n'
        '[systems.hum]\ndigitiser = "tape"\nsettings = "settings.toml"\nautostart = true\n'
    )
    return folder / "station.toml"


def subscriber(port, topic, folder):
    command = [
        system_program("mosquitto_sub"),
        "-p",
        port,
        "-h",
        "127.0.0.1",
        "-q",
        1,
        "-c",
        "-i",
        "office",
        "-t",
        topic,
    ]
    subprocess.run([*map(str, command), "-E"], check=True)  # its session now holds whatever is published
    return background(command, folder / "heard.jsonl")


def heard(folder):
    return [json.loads(line) for line in (folder / "heard.jsonl").read_text().split("\n")[:-1]]


def test_a_played_recording_reaches_mosquitto_sub(recording):
    offline = json_lines(emdaq("process", "hum.wav", "--settings", "settings.toml", cwd=recording))
    with mosquitto(recording) as port, subscriber(port, "emdaq/lab/hum/results/lockin.sample", recording):
        station = playback_station(recording, f'broker = "mqtt://127.0.0.1:{port}"')
        with background([*EMDAQ, "run", station], recording / "daemon.log") as daemon:
            wait_until(lambda: len(heard(recording)) == len(offline))
    assert daemon.returncode == 0
    live = heard(recording)
    assert [sample["frequency_hz"][0] for sample in live] == pytest.approx([50.1] * len(live), abs=1e-3)
    assert [sample["amplitude"][0] for sample in live] == pytest.approx([s["amplitude"][0] for s in offline])
    assert live == json_lines(emdaq("results", recording / "emdaq-data"))
    assert live == json_lines(emdaq("process", recording / "emdaq-data"))


def test_results_wait_on_disk_for_a_broker_across_a_restart(recording):
    port = spare_port()
    station = playback_station(recording, f'broker = "mqtt://127.0.0.1:{port}"')
    with background([*EMDAQ, "run", station], recording / "daemon.log"):
        wait_until(lambda: "finished" in (recording / "daemon.log").read_text())
    stored = json_lines(emdaq("results", recording / "emdaq-data"))
    station.write_text(station.read_text().replace("autostart = true", ""))
    with (
        mosquitto(recording, port),
        subscriber(port, "emdaq/+/+/results/#", recording),
        background([*EMDAQ, "run", station], recording / "daemon.log"),
    ):
        wait_until(lambda: len(heard(recording)) == len(stored))
    assert heard(recording) == stored != []


def test_a_taken_port_is_explained(recording):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        message = refusal(emdaq("run", playback_station(recording, f"embedded_port = {port}")))
    assert f"port {port} is taken" in message
    assert f'broker = "mqtt://127.0.0.1:{port}"' in message


def test_simulate_check_run_and_ctl(tmp_path):
    with mosquitto(tmp_path) as port:
        broker = ("--broker", f"mqtt://127.0.0.1:{port}")
        station = tmp_path / "simulated.toml"

        def status():
            return emdaq("ctl", "status", *broker).stdout

        simulate = [*EMDAQ, "simulate", "mmr", "--speed", 10, *broker]
        with background(simulate, tmp_path / "devices.log", cwd=tmp_path) as devices:
            wait_until(station.exists)
            checked = emdaq("check", station)
            assert checked.returncode == 0, checked.stdout
            assert "11 channel(s) at 1000 Hz" in checked.stdout
            with background([*EMDAQ, "run", station], tmp_path / "daemon.log") as daemon:
                wait_until(lambda: "mmr: idle" in status())
                assert "another emdaq is recording here" in refusal(emdaq("check", station))
                assert emdaq("ctl", "start", *broker).returncode == 1
                assert "has no system 'tem'" in refusal(emdaq("ctl", "arm", "tem", *broker))
                assert emdaq("ctl", "arm", *broker).stdout == "mmr: armed\n"
                assert emdaq("ctl", "start", "--name", "first", *broker).returncode == 0
                wait_until(lambda: "Set the sensor to 1.6 m" in status())
                assert emdaq("ctl", "continue", *broker).returncode == 0
                wait_until(lambda: emdaq("results", tmp_path / "emdaq-data").stdout)
            assert "OFFLINE" in status()
        assert (daemon.returncode, devices.returncode) == (0, 0)
        assert "FAILED generator" in emdaq("check", station).stdout
    assert json_lines(emdaq("results", tmp_path / "emdaq-data"))[0]["run"].endswith("-mmr-first")


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_ends_the_demo_cleanly(tmp_path):
    import os

    command = [*EMDAQ, "demo", "mmr", "lockin", "--data-dir", tmp_path, "--headless"]
    with mosquitto(tmp_path) as port, subscriber(port, "emdaq/demo/+/results/#", tmp_path):
        command += ["--broker", f"mqtt://127.0.0.1:{port}"]
        with background(command, tmp_path / "demo.log", start_new_session=True) as demo:
            wait_until(
                lambda: {result["type"] for result in heard(tmp_path)} == {"mmr.reading", "lockin.sample"}
            )
            os.killpg(demo.pid, signal.SIGINT)
            assert demo.wait(30) == 0
    assert "Traceback" not in (tmp_path / "demo.log").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["process", "hum.wav"], "add --settings FILE"),
        (["process", "absent.wav", "--settings", "settings.toml"], "absent.wav: No such file"),
        (["process", "settings.toml", "--settings", "settings.toml"], "settings.toml"),
        (["process", "hum.wav", "--settings", "hum.wav"], "hum.wav: this is not a text file"),
        (["results", "."], "holds no runs"),
        (["init", "settings.toml"], "File exists"),
        (["init", "tem"], "write --method tem"),
        (["demo", "mmmr"], "did you mean 'mmr'?"),
        (["ctl", "status", "--broker", "localhost"], "mqtt://HOST:PORT"),
        (["schemas", "mmr.readings"], "did you mean 'mmr.reading'?"),
    ],
)
def test_bad_input_gets_one_message(recording, arguments, cause):
    assert cause in refusal(emdaq(*arguments, cwd=recording))


def test_schemas_describe_the_messages():
    schemas = json.loads(emdaq("schemas").stdout)
    assert {"status", "state", "command", "reply", "lockin.sample", "mmr.preview.stack"} <= set(schemas)
    ground = schemas["mmr.reading"]["properties"]["ground_nt_per_a"]
    assert {"type": "null"} in ground["prefixItems"][0]["anyOf"]


def test_help_loads_no_numerics():
    imports = subprocess.run([sys.executable, "-X", "importtime", *EMDAQ[1:], "--help"], capture_output=True)
    assert b"typer" in imports.stderr
    assert b"numpy" not in imports.stderr
    assert b"scipy" not in imports.stderr
