"""Processes a table of HEM samples, which need no demodulation."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from emdaq.methods.hem.table import read_hem_table
from emdaq.survey.files import Report
from emdaq_dsp.hem.flight import Flight
from emdaq_dsp.hem.settings import HemSettings
from emdaq_dsp.messages import Result

TABLE_ROWS = 500


def process_table(path: Path, settings: HemSettings, report: Report) -> Iterator[Result] | None:
    return _table_results(path, settings, report) if settings.table else None


def _table_results(path: Path, settings: HemSettings, report: Report) -> Iterator[Result]:
    flight = Flight(settings, live=False)
    readings = read_hem_table(path, settings, report)
    while batch := list(itertools.islice(readings, TABLE_ROWS)):
        yield from (output for output in flight.add(batch) if isinstance(output, Result))
    yield from (output for output in flight.finish() if isinstance(output, Result))
