"""Results of any type as one table."""

from collections.abc import Iterable
from typing import Any, TextIO

from emdaq.offline.export.rows import is_missing, spooled
from emdaq_dsp.hem.results import HemCalibration, HemLine, HemZero
from emdaq_dsp.messages import Result
from emdaq_dsp.notes import Note

_FORMULA_STARTS = ("=", "+", "-", "@")


def lack_of_row(result: Result) -> str | None:
    """Among the measurements, other programs would take these for measurements too."""
    return result.type if isinstance(result, HemCalibration | HemLine | HemZero | Note) else None


def write_csv(results: Iterable[Result], file: TextIO) -> None:
    with spooled(results) as (columns, rows):
        file.write(",".join(columns) + "\r\n")
        for row in rows:
            file.write(",".join(_cell(row.get(column)) for column in columns) + "\r\n")


def _cell(value: Any) -> str:
    if is_missing(value):
        return ""
    if isinstance(value, int | float):
        return str(value).lower()
    text = str(value)
    if text.lstrip().startswith(_FORMULA_STARTS):
        text = f"'{text}"  # or a spreadsheet would run it
    return '"' + text.replace('"', '""') + '"'
