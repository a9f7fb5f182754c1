"""The first act of `emdaq run`: switch every source off, before anything else can fail.

It reads no more of the station file than it needs, so that a mistake elsewhere in the file does not stop it.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from pathlib import Path
from typing import Any

from emdaq.formats.toml import Table, read_toml, validated
from emdaq.hardware.device import CALL_LIMIT_S, Connection, Device
from emdaq.hardware.source_calls import switch_off
from emdaq.recording.disk import DEFAULT_DATA_DIR
from emdaq.recording.lock import is_claimed
from emdaq.runtime.threads import start_thread
from emdaq_drivers.registry import load_driver
from emdaq_drivers.roles import DeviceError, Source, Switch

log = logging.getLogger(__name__)

LOCK_CHECK_S = CLOSE_WAIT_S = 0.5
HEAD_START_S = 1.0
"""After this the start-up goes on beside a slow source, whose supervisor then tries too."""


@contextlib.contextmanager
def sources_off_first(station_file: Path) -> Iterator[None]:
    """If the block fails, relays are opened too, and any source that did not go off is named."""
    table = read_toml(station_file)
    if _another_daemon_runs(table, station_file.parent):
        yield  # the sources are its own, and it supervises them
        return
    devices = _LooseDevices(_table(table.get("devices")), station_file)
    switching = {name: start_thread(f"off-{name}", partial(devices.off, name)) for name in devices.names}
    wait(switching.values(), HEAD_START_S)
    try:
        yield
    except BaseException:
        wait(switching.values(), CALL_LIMIT_S)
        _make_safe(table, devices, switching)
        raise


class _LooseDevices:
    """Builds each device by itself, for one call."""

    def __init__(self, tables: Table, station_file: Path) -> None:
        self.names = list(tables)
        self._tables = tables
        self._station_file = station_file

    def off(self, name: str) -> bool:
        """False for a device that is no source."""
        return self._use(name, Source, switch_off)

    def open_relays(self, name: str) -> bool:
        return self._use(name, Switch, lambda connection: connection.open().set_closed(frozenset()))

    def _use(self, name: str, role: type, work: Callable[[Connection[Any]], object]) -> bool:
        table = _table(self._tables.get(name))
        driver = load_driver(driver_name := str(table.get("driver")))
        if not issubclass(driver, role):
            return False
        # A mistyped key is refused by the start-up itself, a moment later.
        known = {key: value for key, value in table.items() if key in driver.Config.model_fields}
        config = validated(driver.Config, known, self._station_file, folder=self._station_file.parent)
        device = Device(name, driver_name, driver(config))
        done, closed = device.submit(work), device.submit(Connection.close)
        wait([done])
        wait([closed], CLOSE_WAIT_S)
        done.result()
        return True


def _make_safe(table: Table, devices: _LooseDevices, switching: dict[str, Future[bool]]) -> None:
    def open_relays(source: str, wiring: list[object]) -> None:
        if devices.off(source):  # again, as relays move only on a fresh read-back
            boxes = {str(_table(box).get("switch")) for box in wiring}
            wait([start_thread(f"open-{box}", partial(devices.open_relays, box)) for box in boxes])

    opening = []
    for system in map(_table, _table(table.get("systems")).values()):
        if (off := switching.get(source := str(system.get("source")))) is None:
            continue
        if not off.done() or isinstance(off.exception(), DeviceError):
            log.error("%s was not read back as off; if current may be flowing, use the hardware stop", source)
        elif isinstance(wiring := system.get("wiring"), list):
            opening.append(start_thread(f"safe-{source}", partial(open_relays, source, wiring)))
    wait(opening, CALL_LIMIT_S)


def _another_daemon_runs(table: Table, folder: Path) -> bool:
    """A disk that does not answer in time must not hold the switching up."""
    data_dir = str(table.get("data_dir", DEFAULT_DATA_DIR))
    with contextlib.suppress(Exception):
        return start_thread("lock", lambda: is_claimed(folder / Path(data_dir).expanduser())).result(
            LOCK_CHECK_S
        )
    return False


def _table(value: object) -> Table:
    return value if isinstance(value, dict) else {}
