"""HEM samples as a Geosoft XYZ file."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, TextIO

from emdaq import __version__
from emdaq.formats.rows import is_missing, spooled
from emdaq.methods.hem.rows import sample_rows
from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.messages import Result


def write_xyz(results: Iterable[Result], file: TextIO) -> None:
    flown: Counter[str] = Counter()
    named_a_flight = False
    samples = (result for result in results if isinstance(result, HemSample))
    with spooled(row for sample in samples for row in sample_rows(sample)) as (columns, rows):
        columns = [column for column in columns if column not in ("type", "id")]
        # Other programs split at every blank, even in quotes, which must not shift a number.
        columns.sort(key=lambda column: column in ("flight", "line", "fiducial"))
        file.write(f"/ HEM samples from emdaq {__version__}; positions in WGS 84\n/ {' '.join(columns)}\n")
        for (_, flight, line), stretch in itertools.groupby(
            rows, lambda row: (row.get("run"), row["flight"], row["line"])
        ):
            if flight or named_a_flight:  # a record holds until the next
                file.write(f"//Flight {_word(flight or '0')}\n")
                named_a_flight = True
            record = f"Line {_word(line)}" if line else "Random 0"
            # On import, a line would overwrite an earlier one of the same number and version.
            file.write(f"{record}.{flown[record]}\n" if flown[record] else f"{record}\n")
            flown[record] += 1
            file.writelines(
                " ".join(_cell(name, row.get(name)) for name in columns) + "\n" for row in stretch
            )


def _word(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)


def _cell(column: str, value: Any) -> str:
    if is_missing(value):
        return "*"
    if isinstance(value, str):
        if "flags" in column:
            value = value.replace(" ", "+")
        return '"' + " ".join(value.replace('"', '""').splitlines()) + '"'
    return str(int(value) if isinstance(value, bool) else value)
