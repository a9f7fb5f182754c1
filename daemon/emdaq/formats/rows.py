"""Nested results as flat rows, for any format of table."""

import itertools
import json
import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

Row = dict[str, Any]
_PARTS = {2: ("re", "im"), 3: ("x", "y", "z")}


def sounding_name(site: str | None, result_id: str, flags: Iterable[str]) -> str:
    """For formats with no flags, where a sounding that was cut off would pass for the one measured anew."""
    return (site or result_id) + "-incomplete" * ("incomplete" in flags)


def is_missing(value: Any) -> bool:
    return value is None or value == "" or (isinstance(value, float) and not math.isfinite(value))


@contextmanager
def spooled(rows: Iterable[Row]) -> Iterator[tuple[list[str], Iterator[Row]]]:
    """The heading, and then the rows. It is known only after the last, and they do not fit in memory."""
    columns: dict[str, None] = {"type": None, "id": None}
    with tempfile.TemporaryFile("w+", encoding="utf-8") as spool:
        for row in rows:
            columns |= dict.fromkeys(row)
            spool.write(json.dumps(row) + "\n")
        spool.seek(0)
        yield list(columns), map(json.loads, spool)


def table_rows(table: Row) -> Iterator[Row]:
    """Lists of one length run side by side down the rows; those of another length follow in their own."""
    cells = dict(flat("", table))
    single = {name: value for name, value in cells.items() if not isinstance(value, list)}
    lengths = dict.fromkeys(len(value) for value in cells.values() if isinstance(value, list))
    if not lengths:
        yield single
    for length in lengths:
        lists = {
            name: value for name, value in cells.items() if isinstance(value, list) and len(value) == length
        }
        for at in range(length):
            yield single | dict(itertools.chain(*(flat(name, value[at]) for name, value in lists.items())))


def flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, tuple):
        value = dict(zip(_PARTS.get(len(value), range(len(value))), value, strict=True))
    if isinstance(value, dict):
        for key, part in value.items():
            yield from flat(f"{name}.{key}" if name else key, part)
    elif isinstance(value, list) and all(isinstance(word, str) for word in value):
        yield name, " ".join(value)
    else:
        yield name, value.isoformat() if isinstance(value, datetime) else value
