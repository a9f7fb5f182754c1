"""Real processes for tests: emdaq itself, and Mosquitto."""

import contextlib
import json
import os
import shutil
import subprocess
import sys

import pytest

from emdaq.mqtt.embedded import free_port
from tests.ports import spare_port
from tests.waiting import wait_until

EMDAQ = [sys.executable, "-m", "emdaq"]


def emdaq(*arguments, cwd=None):
    return subprocess.run([*EMDAQ, *map(str, arguments)], capture_output=True, encoding="utf-8", cwd=cwd)


def json_lines(finished):
    assert finished.returncode == 0, finished.stderr
    return [json.loads(line) for line in finished.stdout.splitlines()]


def refusal(finished):
    """The one message that bad input must give."""
    assert (finished.returncode, finished.stdout) == (2, ""), finished.stderr
    (line,) = finished.stderr.splitlines()
    return line


@contextlib.contextmanager
def background(command, log, **options):
    with (
        log.open("ab") as file,
        subprocess.Popen([*map(str, command)], stdout=file, stderr=file, **options) as child,
    ):
        try:
            yield child
        finally:
            child.terminate()
            try:
                child.wait(30)
            finally:
                child.kill()


def system_program(name):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return path or pytest.skip(f"{name} is not installed")


@contextlib.contextmanager
def mosquitto(folder, port=None):
    port = port or spare_port()
    config = folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    with background([system_program("mosquitto"), "-c", config], folder / "mosquitto.log"):
        wait_until(lambda: free_port(port) is None)
        yield port
