import types
from datetime import UTC, datetime

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emdaq.control.station_file import load_station
from emdaq.protocol.names import checked_name
from emdaq.recording.runs import new_run_folder
from emdaq_dsp.errors import InputError
from tests.field.stations import broker, certificate, daemon, hum_station, logged, password_file, stored
from tests.ports import spare_port
from tests.programs import emdaq, refusal
from tests.waiting import wait_until

PASSWORD = "s3cret pässword"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker that wants TLS, a client certificate and a password."""
    folder, port = tmp_path_factory.mktemp("guarded"), spare_port()
    for name in ("server", "client", "stranger"):
        certificate(folder / f"{name}.crt")
    settings = (
        f"listener {port} 127.0.0.1\ncertfile {folder}/server.crt\nkeyfile {folder}/server.key\n"
        f"cafile {folder}/client.crt\nrequire_certificate true\nallow_anonymous false\n"
        f"password_file {password_file(folder / 'passwords', {'crew': PASSWORD})}\n"
    )
    files = {"ca_file": "server.crt", "cert_file": "client.crt", "key_file": "client.key"}
    keys = {"username": "crew", **{key: str(folder / name) for key, name in files.items()}}
    with broker(folder, port, settings):
        yield types.SimpleNamespace(folder=folder, url=f"mqtts://127.0.0.1:{port}", keys=keys)


def export(monkeypatch, keys):
    for key, value in keys.items():
        monkeypatch.setenv(f"EMDAQ_MQTT_{key.upper()}", value)


def test_tls_and_passwords_work_and_no_password_is_logged_or_recorded(guarded, tmp_path, monkeypatch):
    secret = tmp_path / "secret"
    secret.write_text("wrong s3cret")
    station = hum_station(
        tmp_path, {"broker": guarded.url, "password_file": "secret", **guarded.keys}, speed=5
    )
    with daemon(station):
        wait_until(lambda: len(stored(tmp_path / "emdaq-data")) > 20)  # it records all the same
        secret.write_text(f"{PASSWORD}\r\n", "utf-16")  # mended, as Windows would save it
        wait_until(lambda: "connected to" in logged(station))
        export(monkeypatch, {**guarded.keys, "password": PASSWORD})
        assert emdaq("ctl", "stop", "--broker", guarded.url).stdout == "hum: idle\n"
    assert logged(station).count("refused user 'crew' or its password") == 1
    assert "Traceback" not in logged(station)
    for path in [tmp_path / "daemon.log", *tmp_path.glob("emdaq-data/*/*")]:
        assert b"s3cret" not in path.read_bytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"password": "wrong s3cret"}, "refused user 'crew' or its password"),
        ({"username": ""}, "no user; set EMDAQ_MQTT_USERNAME"),
        ({"password": "", "password_file": "absent"}, "absent: No such file"),
        ({"ca_file": "stranger.crt"}, "is not trusted"),
        ({"ca_file": "passwords"}, "passwords: cannot be read as a PEM certificate"),
        ({"cert_file": "", "key_file": ""}, "client certificate"),
        ({"cert_file": "stranger.crt", "key_file": "stranger.key"}, "client certificate"),
        ({"key_file": "stranger.key"}, "with its own unencrypted key"),
    ],
)
def test_a_wrong_password_or_certificate_gets_one_message(guarded, monkeypatch, change, cause):
    export(monkeypatch, {**guarded.keys, "password": PASSWORD, **change})
    message = refusal(emdaq("ctl", "status", "--broker", guarded.url, cwd=guarded.folder))
    assert cause in message
    assert "s3cret" not in message


def test_plain_mqtt_to_a_tls_port_is_explained(guarded):
    assert "write mqtts://" in refusal(emdaq("ctl", "status", "--broker", guarded.url.replace("s:", ":")))


@pytest.mark.parametrize(
    ("mqtt", "cause"),
    [
        ({"broker": "mqtt://crew:s3cret@127.0.0.1"}, "may hold no user or password"),
        ({"broker": "mqtt://127.0.0.1", "password": "s3cret"}, "did you mean 'password_file'"),
        ({"broker": "mqtt://127.0.0.1", "ca_file": "ca.crt"}, "certificates need TLS"),
        ({"username": "crew"}, "the embedded broker checks no passwords"),
    ],
)
def test_a_station_file_cannot_hold_a_password_or_seem_safer_than_it_is(tmp_path, mqtt, cause):
    with pytest.raises(InputError, match=cause) as refused:
        load_station(hum_station(tmp_path, mqtt, duration_s=1))
    assert "s3cret" not in str(refused.value)


def test_the_daemon_listens_on_loopback_only(tmp_path):
    port = spare_port()
    with daemon(hum_station(tmp_path, {"embedded_port": port})) as child:
        wait_until(lambda: stored(tmp_path / "emdaq-data"))
        sockets = psutil.Process(child.pid).net_connections()
    assert ("127.0.0.1", port) in [each.laddr for each in sockets if each.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize(
    "name",
    [
        *("", "..", "../x", "a/b", "a\\b", "C:x", "+", "a#", "$SYS", "a\n", "a\0", "a.", "a ", "=1"),
        *("CON", "nul", "Aux.txt", "com1", "LPT9.a.b", "COM²", "測" * 34),
    ],
)
def test_names_that_could_escape_a_folder_or_topic_level_are_refused(name):
    with pytest.raises(ValueError, match="cannot be a name") as refused:
        checked_name(name)
    assert str(refused.value).isprintable()


@given(name=st.from_regex(r"[^\W_](\w|[.-]){0,23}\w", fullmatch=True) | st.just("𠀀" * 25))
def test_any_accepted_name_makes_one_folder_in_the_data_directory(tmp_path_factory, name):
    data_dir = tmp_path_factory.mktemp("names")
    folder = new_run_folder(data_dir, datetime.now(UTC), checked_name(name), name)
    assert list(data_dir.iterdir()) == [folder]
