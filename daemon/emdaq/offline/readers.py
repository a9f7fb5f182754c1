"""Tells what an input is: a vendor's file that some method reads, or emdaq's own runs."""

import re
from pathlib import Path

from emdaq.formats.text import first_bytes, text_encoding
from emdaq.survey.files import Reader, RecordingFormat
from emdaq.survey.registry import all_methods
from emdaq_dsp.errors import InputError


def all_readers() -> list[Reader]:
    return [reader for method in all_methods() for reader in method.extras.readers]


def recording_format_of(path: Path) -> RecordingFormat | None:
    formats = (each for method in all_methods() for each in method.extras.recordings)
    return next((each for each in formats if each.matches(path)), None)


def holds_runs(path: Path) -> bool:
    """Whether it is a folder, and no vendor's."""
    return path.is_dir() and not recording_format_of(path)


def reader_of(path: Path) -> Reader | None:
    """None for what may hold raw samples."""
    if path.is_dir() or recording_format_of(path):
        return None
    head = first_bytes(path)
    encoding = text_encoding(head)
    text = head.decode(encoding, "replace").replace("\r", "\n") if encoding else head[:8].decode("latin-1")
    for reader in all_readers():
        if reader.mark.search(text):
            return reader
    for method in all_methods():
        for mark, refusal in method.extras.refusals.items():
            if re.search(mark, text, re.MULTILINE):
                raise InputError(f"{path}: {refusal}")
    return None
