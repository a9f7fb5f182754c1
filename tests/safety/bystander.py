"""A system that plays a recording beside the mishaps, and `mosquitto_sub`, which must get all its results."""

import contextlib
import json
import tomllib
from itertools import zip_longest

import pytest

from tests.field.stations import once_each
from tests.programs import background, emdaq, json_lines, system_program
from tests.waiting import wait_until

NAME = "mains"
_OF_THE_RUN = ("id", "station", "system", "run", "time_utc")


class Bystander(contextlib.ExitStack):
    def __init__(self, station, recording, settings, speed):
        super().__init__()
        self._station, self._recording, self._settings = station, recording, settings
        station.table["devices"]["tape"] = {"driver": "file", "path": str(recording), "speed": speed}
        station.table["systems"][NAME] = {
            "digitiser": "tape",
            "settings": tomllib.loads(settings.read_text()),
        }
        self._heard = station.folder / "mosquitto_sub.jsonl"
        topics = ["-t", f"emdaq/+/{NAME}/results/#", "-t", f"emdaq/+/{NAME}/state"]
        lasting = ["-c", "-i", "office", "-q", "1"]
        command = [system_program("mosquitto_sub"), "-h", "127.0.0.1", "-p", station.port, *lasting, *topics]
        self.enter_context(background(command, self._heard))

    def start(self):
        wait_until(self._heard.read_text)  # a state, so it has subscribed
        client = self._station.client
        for verb in ("reset", "arm", "start"):
            assert client.reply(client.send(NAME, verb))["ok"]

    @property
    def state(self):
        return self._station.client.state(NAME)

    def compare(self, timeout_s):
        """What `emdaq process` gives for the recording, and what has arrived, once it has been played."""
        wait_until(lambda: self.state["state"] != "running", timeout_s)
        assert (self.state["reason"], self.state["warnings"]) == ("finished", [])
        expected = json_lines(emdaq("process", self._recording, "--settings", self._settings))
        with contextlib.suppress(AssertionError):
            wait_until(lambda: len(self._arrived()) >= len(expected))
        return tuple([_plain(result) for result in results] for results in (expected, self._arrived()))

    def _arrived(self):
        lines = self._heard.read_text().split("\n")[:-1]
        return once_each(json.loads(line) for line in lines if line.startswith('{"type"'))


def differences(expected, arrived):
    """How many results are missing, extra, or differ by more than rounding, which depends on the blocks."""

    def agree(one, other):
        return one.keys() == other.keys() and all(pytest.approx(one[key]) == other[key] for key in one)

    return sum(not agree(*pair) for pair in zip_longest(expected, arrived, fillvalue={}))


def _plain(result):
    return {key: value for key, value in result.items() if key not in _OF_THE_RUN}
