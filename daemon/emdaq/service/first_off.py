"""The first act of `emdaq run`: switch every source off, before anything else can fail.

The sources are then supervised from here until the daemon has loaded, and takes them over.
"""

import contextlib
import errno
import hashlib
import logging
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import wait
from functools import partial
from pathlib import Path

from emdaq.hardware.device import CALL_LIMIT_S, Connection
from emdaq.hardware.errors import SafetyError
from emdaq.hardware.supervisor import SourceSupervisor
from emdaq.recording.lock import is_claimed
from emdaq.runtime.threads import start_thread
from emdaq.service.rough_station import RoughStation
from emdaq_drivers.roles import Source, Switch
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

LOCK_CHECK_S = 0.5
HEAD_START_S = CLOSE_WAIT_S = 1.0
HARDWARE_STOP = "if current may be flowing, use the hardware stop"


class EarlySupervision:
    """Keeps a station's sources off while the daemon loads."""

    def __init__(self) -> None:
        self._supervisors: dict[str, SourceSupervisor] = {}
        self._unreachable: list[str] = []
        self._found_on: dict[str, SafetyError] = {}

    def begin(self, station: RoughStation) -> None:
        switching = []
        for name in station.device_names:
            try:
                if source := station.device(name, Source):
                    self._supervisors[name] = supervisor = SourceSupervisor(
                        source, None, lambda: None, partial(self._note, name)
                    )
                    switching.append(supervisor.switch_off())
                    supervisor.start()
            except Exception:  # loading the station says what is wrong with it
                self._unreachable += [name] * (name in station.wiring)
        wait(switching, HEAD_START_S)

    def hand_over(self) -> dict[str, SafetyError]:
        """Let go of the sources. Gives the fault of each that was switched on meanwhile. Blocks."""
        supervisors, self._supervisors, self._unreachable = self._supervisors, {}, []
        wait([supervisor.end() for supervisor in supervisors.values()], CLOSE_WAIT_S)
        return self._found_on

    def make_safe(self, station: RoughStation) -> None:
        """For a start-up that has failed: open the relays too, and name each source that may be on."""
        switching = {name: supervisor.switch_off() for name, supervisor in self._supervisors.items()}
        wait(switching.values(), CALL_LIMIT_S)
        off = [name for name, attempt in switching.items() if attempt.done() and not attempt.exception()]
        for name in sorted({*switching, *self._unreachable} - {*off}):
            log.error("%s was not read back as off; %s", name, HARDWARE_STOP)
        opening = []
        for box in {box for name in off for box in station.wiring.get(name, ())}:
            with contextlib.suppress(Exception):
                if switch := station.device(box, Switch):
                    opening += [switch.submit(_open_relays), switch.submit(Connection.close)]
        wait(opening, CALL_LIMIT_S)
        self.hand_over()

    def _note(self, name: str, error: Exception) -> None:
        if isinstance(error, SafetyError):
            self._found_on[name] = error


@contextlib.contextmanager
def sources_off_first(station_file: Path) -> Iterator[EarlySupervision]:
    """The sources of a daemon that is running already are left to it."""
    station, early = RoughStation(station_file), EarlySupervision()
    if _is_recording(station):
        yield early  # the start-up is refused when it claims the data directory
        return
    with _sole_user(station):
        early.begin(station)
        try:
            yield early
        except BaseException:
            early.make_safe(station)
            raise


def _open_relays(connection: Connection[Switch]) -> None:
    connection.open().set_closed(frozenset())


def _is_recording(station: RoughStation) -> bool:
    """A disk that does not answer in time must not hold the switching up."""
    with contextlib.suppress(Exception):
        return start_thread("lock", lambda: is_claimed(station.data_dir)).result(LOCK_CHECK_S)
    return False


@contextlib.contextmanager
def _sole_user(station: RoughStation) -> Iterator[None]:
    """Refuses a copy of a running daemon's station file. The lock is a socket's name, which needs no disk."""
    if sys.platform != "linux" or not station.wiring:
        yield
        return
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind(f"\0emdaq-{hashlib.sha256(station.identity.encode()).hexdigest()}")
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise InputError(
                    f"{station.path}: another emdaq on this computer runs station '{station.name}' with the "
                    "same sources and broker; stop it first"
                ) from None
        yield
