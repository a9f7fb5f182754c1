"""A flight's demodulated samples as a table: CSV, or Geosoft XYZ with its comments and line records."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from emdaq.formats.tables import MISSING, Row, read_table
from emdaq_dsp.errors import InputError
from emdaq_dsp.hem.reading import Reading
from emdaq_dsp.hem.settings import Columns, HemSettings, Lags

log = logging.getLogger(__name__)

_RECORD = re.compile(
    r"""[\s"]*(//\s*flight|line|tie|base|test|trend|special|random)
    (?:(?:\s+|(?=\d))([^\s,;|"]+))?[\s,;"]*""",
    re.IGNORECASE | re.VERBOSE,
)
_COMMENT = re.compile(r'[\s"]*/')
_RULE = re.compile(r"(?=.*[-=]{3})[-=\s,;|]*+")
_USUAL_DUMMIES = frozenset({-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -1e32})
_REPORT_ROWS = 1000


def read_hem_table(
    path: Path, settings: HemSettings, report: Callable[[int, int], None]
) -> Iterator[Reading]:
    """A reading for each row, in the file's order."""
    assert settings.table
    if settings.lags != Lags():
        raise InputError(f"{path}: lags cannot be applied to a table; remove lags from the settings")
    table = _Table(settings, settings.table)
    count, size = 0, path.stat().st_size
    rows = read_table(path, table.names, take_record=table.take_record, max_bytes=None)
    for count, row in enumerate(rows, 1):
        yield table.reading(row)
        if count % _REPORT_ROWS == 0:
            report(min(table.characters, size), size)
    if not count:
        raise InputError(f"{path}: no rows under its heading; it may be cut off")


class _Table:
    def __init__(self, settings: HemSettings, columns: Columns) -> None:
        self._columns = columns
        self._ppm_names = [name for coil in settings.coils for name in coil.columns]
        self.names = [*columns.model_dump(exclude={"missing"}, exclude_none=True).values(), *self._ppm_names]
        self.characters = 0
        self._needs_time = bool(settings.levelling or columns.calibration)
        self._missing_text = str(columns.missing).removesuffix(".0")
        try:
            self._missing = float(self._missing_text)
        except ValueError:
            self._missing = math.nan
        self._warned = False
        self._flight: str | None = None
        self._line: str | None = None

    def take_record(self, line: str) -> bool:
        self.characters += len(line) + 1
        if record := _RECORD.fullmatch(line):
            kind = record[1].lower()
            if kind.startswith("/"):
                self._flight = record[2]
            else:
                self._line = None if kind == "random" else record[2]
        return bool(record or _COMMENT.match(line) or _RULE.fullmatch(line))

    def reading(self, row: Row) -> Reading:
        columns = self._columns
        time_s, height_m = self._number(row, columns.time), self._number(row, columns.altitude)
        if math.isnan(time_s) and self._needs_time:
            raise InputError(
                f"{row.place}, column {columns.time}: levelling and calibration need a time; fill it in"
            )
        pulse = self._number(row, columns.calibration) if columns.calibration else 0
        return Reading(
            time_s,
            np.array([self._number(row, name) for name in self._ppm_names]).view(np.complex128),
            height_m=height_m,
            height_source=None if math.isnan(height_m) else "table",
            latitude_deg=self._degrees(row, columns.latitude, 90),
            longitude_deg=self._degrees(row, columns.longitude, 360),
            elevation_m=self._number(row, columns.elevation),
            magnetic_nt=self._number(row, columns.magnetic),
            flight=self._text(row, columns.flight) if columns.flight else self._flight,
            line=self._text(row, columns.line) if columns.line else self._line,
            coil="changing" if math.isnan(pulse) else "on" if pulse else "off",
        )

    def _text(self, row: Row, column: str) -> str | None:
        text = row.cells[column]
        return None if text in ("*", self._missing_text) or MISSING.fullmatch(text) else text

    def _number(self, row: Row, column: str | None) -> float:
        if column is None or self._text(row, column) is None:
            return math.nan
        value = row.number(column)
        if value == self._missing:
            return math.nan
        if value in _USUAL_DUMMIES and not self._warned:
            self._warned = True
            log.warning(
                "%s, column %s: %s is read as a value; if it marks a missing value, set table.missing",
                *(row.place, column, row.cells[column]),
            )
        return value

    def _degrees(self, row: Row, column: str | None, limit_deg: float) -> float:
        value = self._number(row, column)
        if abs(value) > limit_deg:
            raise InputError(
                f"{row.place}, column {column}: {value:.10g} is beyond {limit_deg} degrees; "
                "name a column of decimal degrees, or set table.missing"
            )
        return math.remainder(value, 360)
