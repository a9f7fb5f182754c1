"""A sensor's complex response, from a CSV file or a Metronix table."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from emdaq.formats.tables import NumberReader, Row, read_table
from emdaq.formats.text import MAX_SETTINGS_BYTES, read_lines
from emdaq.formats.toml import Table
from emdaq_dsp.constants import MU0
from emdaq_dsp.errors import InputError

NT_PER_A_PER_M = MU0 * 1e9
_COIL_UNITS = {"v_per_a_per_m": 1.0, "mv_per_nt": 1e-3 * NT_PER_A_PER_M}
_METRONIX_COLUMNS = ("frequency_hz", "magnitude", "phase_deg")
_METRONIX_UNIT = re.compile(r"\bV/\(nT\W?Hz\)", re.IGNORECASE)
_CHOPPER = re.compile(r"\s*chopper\s+(on|off)\s*$", re.IGNORECASE)
_BEGINS_AS_NUMBER = re.compile(r"\s*[+-]?[.,]?[0-9]")


class _Point(NamedTuple):
    frequency_hz: float
    amplitude: float
    phase_deg: float
    place: str


def read_calibration(path: Path, magnetic: bool, chopper: str | None = None) -> Table:
    """The table of a `Calibration`. A `chopper` of "on" or "off" also says that the file is Metronix's."""
    lines = read_lines(path, MAX_SETTINGS_BYTES)
    if chopper or any(_METRONIX_UNIT.search(line) or _CHOPPER.match(line) for line in lines):
        if not magnetic:
            raise InputError(
                f"{path}: a Metronix table is for a coil; for a dipole, give a CSV file of its gain"
            )
        points = _metronix(path, chopper)
    else:
        points = _csv(path, _COIL_UNITS if magnetic else {"gain": 1.0})
    if not points:
        raise InputError(f"{path}: the table has no rows; give at least one frequency")
    points.sort()
    for earlier, later in pairwise(points):
        if earlier.frequency_hz == later.frequency_hz:
            raise InputError(f"{later.place}: {later.frequency_hz:g} Hz is listed twice; keep one row")
    return {key: [getattr(point, key) for point in points] for key in _Point._fields[:3]}


def _point(row: Row, column: str, factor: float) -> _Point:
    for name in ("frequency_hz", column):
        if row.number(name) <= 0:
            raise InputError(f"{row.place}, column {name}: '{row.cells[name]}' must be above 0")
    return _Point(row.number("frequency_hz"), factor * row.number(column), row.number("phase_deg"), row.place)


def _csv(path: Path, units: dict[str, float]) -> list[_Point]:
    points = []
    for row in read_table(path, ("frequency_hz", "phase_deg"), tuple(units)):
        given = [name for name in units if name in row.cells]
        if len(given) != 1:
            raise InputError(f"{path}: the heading needs one column of amplitude, named {' or '.join(units)}")
        points.append(_point(row, given[0], units[given[0]]))
    return points


def _metronix(path: Path, chopper: str | None) -> list[_Point]:
    tables: dict[str | None, list[_Point]] = {}
    state = None
    numbers = NumberReader(commas_are_decimal=True)
    for number, line in enumerate(read_lines(path, MAX_SETTINGS_BYTES, warn_if_cut=True), 1):
        place, cells = f"{path}, line {number}", line.split()
        if match := _CHOPPER.match(line):
            state = match[1].lower()
        elif _BEGINS_AS_NUMBER.match(line) or (
            state in tables and len(cells) == 3 and _ends_in_number(cells)
        ):
            if len(cells) != 3:
                raise InputError(f"{place}: {len(cells)} value(s); give Hz, V/(nT Hz) and degrees")
            row = Row(place, dict(zip(_METRONIX_COLUMNS, cells, strict=True)), numbers)
            point = _point(row, "magnitude", NT_PER_A_PER_M * row.number("frequency_hz"))
            tables.setdefault(state, []).append(point)
    if chopper in tables:
        return tables[chopper]
    if len(tables) > 1:
        raise InputError(
            f"{path}: it has tables for chopper on and off; say which was used, as in "
            f'calibration = {{ file = "{path.name}", chopper = "off" }}'
        )
    if chopper and tables and None not in tables:
        raise InputError(f"{path}: it has no table for chopper {chopper}; check the file and the setting")
    return next(iter(tables.values()), [])


def _ends_in_number(cells: list[str]) -> bool:
    return bool(_BEGINS_AS_NUMBER.match(cells[-1]))
