"""How a method reads other makers' files, and writes files for other programs."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TextIO

from emdaq.formats.toml import Table
from emdaq_dsp.messages import Result
from emdaq_dsp.stream import Block

Report = Callable[[int, int], None]
"""Takes the work done and its total."""


@dataclass(frozen=True)
class Reader:
    """A vendor's file of processed data, known by its content."""

    name: str
    mark: re.Pattern[str]
    """Found near the start of such a file, and of no other."""
    read: Callable[[Path, Path | None], Iterator[Result]]
    """Takes the file, and the settings file if there is one."""
    takes_settings: bool = True


class Recording(Protocol):
    """A vendor's raw samples, which any method can process."""

    def settings(self, own: Table) -> Table:
        """The user's settings, completed with what the files say."""

    def blocks(self, values_each: int, report: Report) -> Iterator[Block]: ...

    def stamp(self, result: Result) -> Result:
        """Add what the files say of time and place."""


@dataclass(frozen=True)
class RecordingFormat:
    """A vendor's format of raw samples, in a file or a folder."""

    matches: Callable[[Path], bool]
    open: Callable[[Path], Recording]


@dataclass(frozen=True)
class Writer:
    """A format of `emdaq export`."""

    write: Callable[[Iterable[Result], TextIO], None]
    holds: type[Result] = Result
    encoding: str = "utf-8"
    file_each: bool = False
    lack: Callable[[Any], str | None] = lambda result: None
    """Describes a result of the right type that the format cannot hold."""
