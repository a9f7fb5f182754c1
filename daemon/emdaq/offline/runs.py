"""The runs of a data directory that this installation can interpret."""

import logging
from pathlib import Path

from emdaq.recording.runs import RunHeader, readable_runs
from emdaq.survey.registry import method_of
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)


def usable_runs(folder: Path) -> list[tuple[Path, RunHeader]]:
    """A run whose method is missing or broken is left out with a warning, unless no other is left."""
    usable, problems = [], []
    for run, header in readable_runs(folder):
        try:
            method_of(header.settings, run)
        except InputError as error:
            problems.append(error)
        else:
            usable.append((run, header))
    if problems and not usable:
        raise problems[0]
    for problem in problems:
        log.warning("a run is left out: %s", problem)
    return usable
