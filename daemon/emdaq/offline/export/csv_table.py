"""Results of any type as one table."""

from collections.abc import Iterable
from typing import Any, TextIO

from emdaq.formats.rows import is_missing, spooled
from emdaq.offline.export.rows import rows_of
from emdaq_dsp.messages import Result

_FORMULA_STARTS = ("=", "+", "-", "@")


def lack_of_row(result: Result) -> str | None:
    """Among the measurements, other programs would take these for measurements too."""
    return None if result.IN_TABLES else result.type


def write_csv(results: Iterable[Result], file: TextIO) -> None:
    with spooled(row for result in results for row in rows_of(result)) as (columns, rows):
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
