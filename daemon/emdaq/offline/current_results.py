"""The stored results that no later one replaces."""

import itertools
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from emdaq.formats.toml import validated
from emdaq.offline.runs import usable_runs
from emdaq.recording.runs import stored_results
from emdaq.survey.files import Report
from emdaq.survey.registry import EVERY_METHODS_RESULTS, method_of
from emdaq_dsp.errors import InputError
from emdaq_dsp.messages import Result


def current_results(folder: Path, report: Report) -> Iterator[Result]:
    runs = usable_runs(folder)
    # A database with no name is a temporary file: a flight revises too many ids to keep in memory.
    with closing(sqlite3.connect("")) as replaced:
        replaced.execute("CREATE TABLE ids (id TEXT PRIMARY KEY) WITHOUT ROWID")
        counts = [_note_revisions(run, replaced) for run, _ in runs]
        for done, ((run, header), count) in enumerate(zip(runs, counts, strict=True)):
            report(done, len(runs))
            outputs = (*method_of(header.settings, run).outputs, *EVERY_METHODS_RESULTS)
            models = {m.model_fields["type"].default: m for m in outputs if issubclass(m, Result)}
            for table in _standing(run, count, replaced):
                if table["type"] not in models:
                    raise InputError(
                        f"{run}: this release does not know '{table['type']}' results; upgrade emdaq"
                    )
                yield validated(models[table["type"]], table, run)


def _note_revisions(run: Path, replaced: sqlite3.Connection) -> int:
    """Returns how many results there are, as a run in progress will have more by the next reading."""
    count = 0
    for data in stored_results(run):
        count += 1
        if b'"replaces"' in data and (earlier := json.loads(data).get("replaces")):
            replaced.execute("INSERT OR IGNORE INTO ids VALUES (?)", (earlier,))
    return count


def _standing(run: Path, count: int, replaced: sqlite3.Connection) -> Iterator[dict[str, Any]]:
    """Provisional ones come last: revisions of earlier times are stored among them."""
    for provisional in (False, True):
        passed_over = False
        for table in map(json.loads, itertools.islice(stored_results(run), count)):
            if replaced.execute("SELECT 1 FROM ids WHERE id = ?", (table["id"],)).fetchone():
                continue
            if table.get("provisional", False) == provisional:
                yield table
            else:
                passed_over = True
        if not passed_over:
            return
