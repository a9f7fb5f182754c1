"""Drivers from outside the package. Each call goes to the test's instrument server, and has no time-out."""

import itertools
import json
import os
import pickle
import socket
from dataclasses import asdict

from emdaq_drivers.roles import DeviceError, Digitiser, Driver, Sensor, Source, SourceLimits, Switch
from emdaq_dsp.settings import Settings

_instances = itertools.count(1)


class _Address(Settings):
    port: int
    name: str
    timeout_s: float = 1.0


class _Remote(Driver):
    Config = _Address

    def __init__(self, config):
        super().__init__(config)
        self._caller = f"{os.getpid()}/{next(_instances)}"
        self._is_open = False

    def open(self):
        identity = self._send("open")
        self._is_open = True
        return identity

    def close(self):
        self._is_open = False
        return self._send("close")

    def _ask(self, call, *arguments):
        if not self._is_open:
            raise DeviceError("it is not open")
        return self._send(call, *arguments)

    def _send(self, call, *arguments):
        request = json.dumps([self.config.name, self._caller, call, arguments])
        try:
            with (
                socket.create_connection(("127.0.0.1", self.config.port)) as link,
                link.makefile("rb") as file,
            ):
                link.sendall(request.encode() + b"\n")
                answer = pickle.load(file)  # so that a test can send any object
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise DeviceError(f"the instrument server has gone: {error}") from error
        if isinstance(answer, BaseException):
            raise answer
        return answer


class OutsideSource(_Remote, Source):
    class Config(_Address):
        has_timer: bool = True

    @property
    def limits(self):
        return SourceLimits(1.0, 100.0, self.config.has_timer, shapes=("sine", "bipolar"))

    def energise(self, drive):
        return self._ask("energise", asdict(drive))

    def off(self):
        return self._ask("off")

    def status(self):
        return self._ask("status")


class OutsideSwitch(_Remote, Switch):
    @property
    def relays(self):
        return frozenset(range(8))

    def set_closed(self, relays):
        return self._ask("set_closed", sorted(relays))

    def closed(self):
        return self._ask("closed")


class OutsideDigitiser(_Remote, Digitiser):
    def start(self):
        return self._ask("start")

    def read(self):
        return self._ask("read")

    def now(self):
        return self._ask("now")

    def stop(self):
        return self._ask("stop") if self._is_open else None


class OutsideSensor(_Remote, Sensor):
    def read(self):
        return self._ask("read")
