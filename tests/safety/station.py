"""A station under test: its file, its broker, its instruments and the daemon's process."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import tomli_w

from tests.field.stations import open_broker
from tests.ports import spare_port
from tests.programs import EMDAQ, emdaq
from tests.safety.client import Client
from tests.safety.disk import Disk
from tests.safety.instrument_server import InstrumentServer
from tests.safety.log_pipe import LogPipe
from tests.waiting import wait_until

OUTSIDE = Path(__file__).with_name("outside")


class Station(contextlib.ExitStack):
    """Add systems (tests/safety/systems.py), change `table` at will, and call `start`."""

    def __init__(self, folder, *, name="lab", port=None, embedded=False, login=None):
        """With `port`, it uses a broker that the caller runs."""
        super().__init__()
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.path, self.data_dir = folder, folder / "station.toml", folder / "data"
        self.port = port or spare_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.table = {
            "station": name,
            "data_dir": "data",
            "min_free_mb": 1,
            "lease_s": 3600,
            "mqtt": {"embedded_port": self.port} if embedded else {"broker": self.url},
            "console": {"port": spare_port()},
            "inversion": {"live": False},
            "devices": {},
            "systems": {},
        }
        self.systems = {}
        self.process = None
        self.disk = Disk(folder)
        self.log = self._closing(LogPipe(folder / "daemon.log"))
        self.server = self._closing(InstrumentServer())
        self._broker = self.enter_context(contextlib.ExitStack())
        if not (port or embedded):
            self.start_broker()
        self.client = self._closing(Client(self.port, name, login))

    def _closing(self, thing):
        return self.enter_context(contextlib.closing(thing))

    def add(self, instrument):
        self.table["devices"][instrument.name] = self.server.add(instrument)
        return instrument.name

    def wait_patiently_for(self, instrument):
        """With a time-out of minutes, the daemon does not give a hung call up within a test."""
        self.table["devices"][instrument.name]["timeout_s"] = 120

    def start_broker(self):
        self._broker.enter_context(open_broker(self.folder, self.port))

    def stop_broker(self):
        self._broker.close()

    def launch(self, *, console=False, environment=None):
        """Write the station file and run the daemon, without waiting for it."""
        self.path.write_text(tomli_w.dumps(self.table))
        search_path = os.pathsep.join(filter(None, (str(OUTSIDE), os.environ.get("PYTHONPATH"))))
        inherited = {k: v for k, v in os.environ.items() if k not in ("JOURNAL_STREAM", "NOTIFY_SOCKET")}
        self.client.forget_states()
        self.process = subprocess.Popen(
            [*EMDAQ, "run", self.path, *([] if console else ["--headless"])],
            stdin=subprocess.DEVNULL,
            stdout=self.log.descriptor,
            stderr=self.log.descriptor,
            env=inherited | self.disk.environment | {"PYTHONPATH": search_path} | (environment or {}),
            process_group=0,  # as a shell's job; in an orphaned group, SIGTSTP would be discarded
        )
        self.callback(_kill, self.process)
        self.disk.serve(self.process)
        return self.process

    def start(self, **options):
        """Returns once every system has published its state."""
        process = self.launch(**options)
        wait_until(
            lambda: process.poll() is not None or all(each.state for each in self.systems.values()), 60
        )
        assert process.poll() is None, self.log.text

    def kill(self):
        _kill(self.process)

    def restart(self):
        """After a crash."""
        self.kill()
        self.start()

    def interrupt(self, timeout_s=30):
        """Ctrl-C. Returns the exit status."""
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(timeout_s)

    def heal(self):
        """End every fault of the drivers, the disk and the log."""
        for part in (self.server, self.disk, self.log):
            part.heal()

    def ctl(self, *arguments):
        return emdaq("ctl", *arguments, "--broker", self.url)


def _kill(process):
    process.kill()
    process.wait()
