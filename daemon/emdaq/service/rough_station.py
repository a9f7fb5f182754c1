"""What can be told of a station file that may have mistakes: just enough to switch its sources off."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from emdaq.formats.text import MAX_SETTINGS_BYTES, read_lines
from emdaq.formats.toml import Table, overlaid, read_toml
from emdaq.hardware.device import Device
from emdaq.recording.disk import DEFAULT_DATA_DIR
from emdaq_drivers.registry import load_driver
from emdaq_dsp.errors import InputError

MAX_SALVAGED_LINES = 10_000
MAX_SALVAGED_CHARACTERS = 500
_HEADING = re.compile(r"\s*\[+[^=,]*\]+\s*(#.*)?")


class RoughStation:
    """Reads a station file's devices, and passes over whatever is wrong with it."""

    def __init__(self, path: Path) -> None:
        try:
            table = read_toml(path)
        except InputError:
            table = _salvaged(path)
        self.path = path
        self.name = table.get("station")
        self._data_dir = str(table.get("data_dir", DEFAULT_DATA_DIR))
        self._devices = _table(table.get("devices"))
        self.device_names = list(self._devices)
        self.wiring = {
            str(system["source"]): {str(_table(box).get("switch")) for box in _list(system.get("wiring"))}
            for system in map(_table, _table(table.get("systems")).values())
            if "source" in system
        }
        """The switch boxes of each source."""
        self.identity = ascii(
            (self.name, table.get("mqtt"), [self._devices.get(name) for name in self.wiring])
        )
        """Equal for copies of one file."""

    @property
    def data_dir(self) -> Path:
        return self.path.parent / Path(self._data_dir).expanduser()

    def device(self, name: str, role: type) -> Device[Any] | None:
        """None if it has another role. A key with a wrong name or value takes its default, if it has one."""
        table = _table(self._devices.get(name))
        driver = load_driver(driver_name := str(table.get("driver")))
        if not issubclass(driver, role):
            return None
        keys, context = driver.Config.model_fields.keys() & table.keys(), {"folder": self.path.parent}
        try:
            config = driver.Config.model_validate({key: table[key] for key in keys}, context=context)
        except ValidationError as error:
            keys -= {str(problem["loc"][0]) for problem in error.errors() if problem["loc"]}
            config = driver.Config.model_validate({key: table[key] for key in keys}, context=context)
        return Device(name, driver_name, driver(config))


def _salvaged(path: Path) -> Table:
    """Each line that is valid TOML by itself, under its heading. Lists of tables are left out."""
    table: Table = {}
    heading = ""
    for line in list(read_lines(path, MAX_SETTINGS_BYTES))[:MAX_SALVAGED_LINES]:
        if _HEADING.fullmatch(line := line[:MAX_SALVAGED_CHARACTERS]):
            heading = line
        elif "[[" not in heading:
            with contextlib.suppress(ValueError, RecursionError):
                table = overlaid(tomllib.loads(f"{heading}\n{line}"), table)
    return table


def _table(value: object) -> Table:
    return value if isinstance(value, dict) else {}


def _list(value: object) -> list[object]:
    return value if isinstance(value, list) else []
