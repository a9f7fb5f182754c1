"""Run folders: making, finding and reading them."""

import json
import logging
import re
import threading
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from emdaq import __version__
from emdaq.recording.encoding import decode_block, decode_event
from emdaq.recording.log import Topic, log_files, read_log
from emdaq.runtime.atomic_write import sync_folder
from emdaq_dsp.errors import InputError
from emdaq_dsp.messages import Result
from emdaq_dsp.settings import suggestion
from emdaq_dsp.stream import Block, Event

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
RAW, RESULTS = "raw", "results"
_numbering = threading.Lock()


class RunHeader(BaseModel):
    """What is needed to understand a run; it opens each of the run's files."""

    format_version: int = FORMAT_VERSION
    emdaq_version: str = __version__
    run: str
    name: str | None
    """What the crew called it."""
    station: str
    system: str
    start_utc: datetime
    """The time of sample 0."""
    clock_source: str = "system"
    resumes: str | None = None
    """The interrupted run that this one takes up."""
    settings: dict[str, Any]
    procedure: dict[str, Any]
    devices: dict[str, dict[str, Any]]

    def stamp(self, result: Result) -> Result:
        """Make a processor's result one of this run's."""
        known: dict[str, Any] = {"station": self.station, "system": self.system, "run": self.run}
        for field in result.ID_FIELDS:
            if (local_id := getattr(result, field)) is not None:
                known[field] = f"{self.run}.{local_id}"
        if result.middle_s is not None and result.time_utc is None:
            known["time_utc"] = self.start_utc + timedelta(seconds=result.middle_s)
        return result.model_copy(update=known)


def new_run_folder(data_dir: Path, start_utc: datetime, system: str, name: str | None) -> Path:
    """The leading number keeps runs in order even when the logger's clock is wrong."""
    with _numbering:
        number = 1 + max(map(_run_number, data_dir.iterdir()), default=0)
        folder = data_dir / "-".join(
            filter(None, (f"{number:04d}", f"{start_utc:%Y%m%dT%H%M%SZ}", system, name))
        )
        folder.mkdir()
    sync_folder(data_dir)
    return folder


def _run_number(folder: Path) -> int:
    match = re.match(r"([0-9]+)-[0-9]{8}T", folder.name)
    return int(match[1]) if match else 0


def _is_run(folder: Path) -> bool:
    return (
        folder.is_dir() and any(folder.glob("*.mcap")) and any(log_files(folder, s) for s in (RAW, RESULTS))
    )


def run_folders(folder: Path) -> list[Path]:
    """The runs in a data directory, oldest first; or the folder itself, if it is a run."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give a data directory or a run in one")
    if _is_run(folder):
        return [folder]
    return sorted(filter(_is_run, folder.iterdir()), key=lambda run: (_run_number(run), run.name))


def read_header(run: Path) -> RunHeader | None:
    """None, with a warning, if no file has one: the power failed as the run was being opened."""
    for series in (RESULTS, RAW):
        for entries, _ in read_log(run, series):
            for topic, data in entries:
                if topic == Topic.RUN:
                    return _parse_header(run, data)
    log.warning("%s: no file has a readable header, so the run is left out", run)
    return None


def _parse_header(run: Path, data: bytes) -> RunHeader:
    header = json.loads(data)
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{run}: written in format {header['format_version']} by emdaq {header['emdaq_version']}; "
            f"this release reads up to {FORMAT_VERSION}, so upgrade emdaq"
        )
    return RunHeader.model_validate(header)


def readable_runs(folder: Path) -> list[tuple[Path, RunHeader]]:
    runs = run_folders(folder)
    if not runs:
        raise InputError(f"{folder}: holds no runs; give a station's data directory or a run in one")
    return [(run, header) for run in runs if (header := read_header(run))]


def find_run(data_dir: Path, name: str) -> Path:
    """The run with this folder name or crew's name, or at this path."""
    if _is_run(data_dir / name):
        return data_dir / name
    headers = {run: read_header(run) for run in (run_folders(data_dir) if data_dir.is_dir() else [])}
    names = {run: header.name for run, header in headers.items() if header and header.name}
    resumed = {header.resumes for header in headers.values() if header}
    found = [run for run in names if names[run] == name and run.name not in resumed]
    if len(found) > 1:
        raise InputError(
            f"several runs are named '{name}'; give one of {', '.join(run.name for run in found)}"
        )
    if not found:
        known = {*names.values(), *(run.name for run in headers)}
        raise InputError(f"no run named '{name}' in {data_dir}; {suggestion(name, known)}")
    return found[0]


def survey_runs(last: Path) -> list[Path]:
    """This run and the interrupted ones that it took up, oldest first."""
    runs = [last]
    while (header := read_header(runs[0])) and header.resumes and _is_run(last.parent / header.resumes):
        if (earlier := last.parent / header.resumes) in runs:
            break
        runs.insert(0, earlier)
    return runs


def stored_results(run: Path) -> Iterator[bytes]:
    """Each result's JSON, exactly as it was published."""
    for entries, _ in read_log(run, RESULTS):
        yield from (data for topic, data in entries if topic == Topic.RESULTS)


def stored_stream(run: Path) -> Iterator[Block | Event]:
    """Blocks and events in the order in which the live processor had them."""
    for entries, _ in read_log(run, RAW):
        for topic, data in entries:
            if topic == Topic.BLOCKS:
                yield decode_block(data)
            elif topic == Topic.EVENTS:
                yield decode_event(data)
