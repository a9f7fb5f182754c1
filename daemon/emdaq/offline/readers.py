"""The vendors' files that `emdaq process` reads, told apart by content. A new format is a row of READERS."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from emdaq.formats.text import first_bytes, text_encoding
from emdaq.methods.rmt import edi
from emdaq.methods.tem import temfast, usf, zonge
from emdaq.methods.tem.file_results import finished_soundings
from emdaq.methods.tem.file_sounding import FileSounding
from emdaq_dsp.errors import InputError
from emdaq_dsp.messages import Result

Read = Callable[[Path, Path | None], Iterator[Result]]
"""Takes the file, and the settings file if there is one."""


@dataclass(frozen=True)
class Reader:
    name: str
    mark: re.Pattern[str]
    """Found near the start of such a file, and of no other."""
    read: Read


def _tem(read: Callable[[Path], Iterator[FileSounding]]) -> Read:
    return lambda path, settings_file: finished_soundings(read(path), settings_file)


READERS = (
    Reader("USF", usf.MARK, _tem(usf.read_usf)),
    Reader("Zonge AVG", zonge.MARK, _tem(zonge.read_zonge)),
    Reader("TEM-FAST text", temfast.MARK, _tem(temfast.read_temfast)),
    Reader("EDI", edi.MARK, edi.read_edi),
)
_REFUSALS = {
    r"\A\${8}": "this is a binary TEM-FAST file; save it as text with the instrument's software",
    r"^\s*\[General\]": 'a .gex file holds no data; name it in a settings file, as gex = "FILE"',
    r"^\$ (Survey\.Array|ZPLOT)": "this Zonge file holds no decays; give the .AVG file of the same name",
}


def reader_of(path: Path) -> Reader | None:
    """None for what may be a recording."""
    head = first_bytes(path)
    encoding = text_encoding(head)
    text = head.decode(encoding, "replace").replace("\r", "\n") if encoding else head[:8].decode("latin-1")
    for reader in READERS:
        if reader.mark.search(text):
            return reader
    for mark, refusal in _REFUSALS.items():
        if re.search(mark, text, re.MULTILINE):
            raise InputError(f"{path}: {refusal}")
    return None
