"""Tables with a heading, as people and spreadsheets save them."""

import csv
import difflib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from emdaq.formats.text import MAX_SETTINGS_BYTES, read_lines
from emdaq_dsp.errors import InputError

MAX_TITLE_LINES = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_COMMENTED = re.compile(r"\s*[#/]")
REMARK = re.compile(r"\s*#([\s#]*$|#*\s)")  # not a spreadsheet's #REF! or ####
MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|#?n/?a|null|none", re.IGNORECASE)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class NumberReader:
    """Reads one file's numbers. They may have decimal points or decimal commas, but not both."""

    def __init__(self, *, commas_are_decimal: bool | None = None) -> None:
        """With None, a comma that could also group thousands is refused until another has settled it."""
        self._mark = ""
        self._commas_are_decimal = commas_are_decimal

    def read(self, text: str) -> float:
        """Raises ValueError with the cause."""
        plain = text.replace("\N{MINUS SIGN}", "-").replace(",", ".")
        if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain)):
            raise ValueError(f"'{text}' is not a number; write digits with no unit or thousands separator")
        mark = "," if "," in text else "." if "." in text else self._mark
        if self._mark and mark != self._mark:
            raise ValueError(f"'{text}' has '{mark}' where earlier numbers have '{self._mark}'; use one mark")
        if not self._mark and not self._commas_are_decimal and MAYBE_THOUSANDS.fullmatch(text):
            raise ValueError(f"the comma in '{text}' may mark decimals or thousands; use a decimal point")
        self._mark = mark
        return value


@dataclass(frozen=True)
class Row:
    """One row of a table, which knows its place in the file for messages."""

    place: str
    """The file and line, for messages."""
    cells: dict[str, str]
    """By the names that were asked for; an optional column that the table lacks is absent."""
    numbers: NumberReader

    def number(self, column: str) -> float:
        try:
            if not self.cells[column]:
                raise ValueError("the cell is empty; fill it in")
            return self.numbers.read(self.cells[column])
        except ValueError as error:
            raise InputError(f"{self.place}, column {column}: {error}") from None

    def integer(self, column: str) -> int:
        value = self.number(column)
        if not value.is_integer():
            raise InputError(f"{self.place}, column {column}: '{self.cells[column]}' must be a whole number")
        return int(value)


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    take_record: Callable[[str], bool] = lambda line: False,
    max_bytes: int | None = MAX_SETTINGS_BYTES,
) -> Iterator[Row]:
    """The rows under the first line that names every required column, in any letter case or order.

    `take_record` sees every other line first, and says whether it is a record of its own and no row.
    """
    with closing(read_lines(path, max_bytes, warn_if_cut=True)) as text:
        lines = enumerate(text, 1)
        delimiter, heading = _find_heading(
            path, itertools.islice(lines, MAX_TITLE_LINES), required, take_record
        )
        columns = _locate(path, heading, [*required, *optional])
        numbers = NumberReader(commas_are_decimal=delimiter == ";")
        # Between spaces, a cell that is left out would move the rest into the wrong columns.
        fewest_cells = len(heading) if delimiter == " " else max(columns.values()) + 1
        for number, line in lines:
            place = f"{path}, line {number}"
            cells = split_cells(line, delimiter)
            if take_record(line) or not any(cells) or REMARK.match(line) or _repeats(cells, heading):
                continue
            if len(cells) < fewest_cells or any(cells[len(heading) :]):
                raise InputError(
                    f"{place}: {len(cells)} cell(s) under a heading of {len(heading)}; "
                    "look for a cut-off row, a stray note or an unquoted decimal comma"
                )
            yield Row(place, {name: cells[at] for name, at in columns.items()}, numbers)


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line:
            return line.split()
        line = line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _keys(names: Iterable[str]) -> list[str]:
    return [re.sub(r"[\s_-]+", "_", name.strip().lower()) for name in names]


def _repeats(cells: list[str], heading: list[str]) -> bool:
    return _keys(cells[:1]) == heading[:1] and _keys(cells) == heading


def _find_heading(
    path: Path, lines: Iterable[tuple[int, str]], required: Sequence[str], take_record: Callable[[str], bool]
) -> tuple[str, list[str]]:
    fewest_missing = list(required)
    strangers: dict[str, str] = {}
    for _, line in lines:
        for delimiter in _DELIMITERS:
            names = split_cells(line.lstrip().lstrip("#/") if _COMMENTED.match(line) else line, delimiter)
            heading = _keys(names)
            missing = [
                name for name, key in zip(required, _keys(required), strict=True) if key not in heading
            ]
            if not missing:
                while not heading[-1]:
                    heading.pop()
                return delimiter, heading
            if len(missing) < len(fewest_missing):
                fewest_missing = missing
                strangers = dict(zip(heading, names, strict=True))
        take_record(line)
    unclaimed = strangers.keys() - _keys(required)
    near = [
        match for key in _keys(fewest_missing) for match in difflib.get_close_matches(key, unclaimed, n=1)
    ]
    hint = ", ".join(f"'{strangers[key]}'" for key in dict.fromkeys(near))
    raise InputError(
        f"{path}: no column named {', '.join(fewest_missing)}; the heading needs {', '.join(required)}"
        + (f"; did you mean {hint}?" if hint else "")
    )


def _locate(path: Path, heading: list[str], names: Sequence[str]) -> dict[str, int]:
    columns = {}
    keys = _keys(names)
    strangers = [key for key in heading if key not in keys]
    for name, key in zip(names, keys, strict=True):
        if heading.count(key) > 1:
            raise InputError(f"{path}: two columns are named {name}; remove or rename one")
        if key in heading:
            columns[name] = heading.index(key)
        elif near := difflib.get_close_matches(key, strangers, n=1, cutoff=0.75):
            raise InputError(f"{path}: column '{near[0]}' is unknown; did you mean '{name}'?")
    return columns
