"""The stored permit without which a system does not energise by itself.

A right is taken away by cutting the file shorter, which needs no free space. So a full disk keeps a stop.
"""

import contextlib
import os
from enum import StrEnum
from pathlib import Path

from emdaq.runtime.atomic_write import atomic_write
from emdaq.runtime.background_writer import BackgroundWriter


class Rights(StrEnum):
    """What a permit allows.

    Each is the file's content, and begins with the one before.
    """

    NONE = ""
    ARM = "may be armed\n"
    SELF_START = "may be armed\nmay start by itself\n"


class Permit:
    """What one system may do after a restart, without a person's command."""

    def __init__(self, path: Path, first_rights: Rights) -> None:
        """A system that has no permit yet gets `first_rights`. One that cannot be read gives no rights."""
        self._writer = BackgroundWriter(path, _cut_or_write)
        self.saved, self.close = self._writer.saved, self._writer.close
        try:
            self.rights = Rights(path.read_text("utf-8"))
        except FileNotFoundError:
            self.rights = first_rights
            self._writer.store(first_rights)
        except (OSError, ValueError):
            self.rights = Rights.NONE

    def grant(self, rights: Rights) -> None:
        if len(rights) > len(self.rights):
            self._change(rights)

    def limit_to(self, rights: Rights) -> None:
        if len(rights) < len(self.rights):
            self._change(rights)

    def _change(self, rights: Rights) -> None:
        self.rights = rights
        self._writer.store(rights)


def _cut_or_write(path: Path, text: str) -> None:
    with contextlib.suppress(OSError), path.open("r+b") as file:
        wanted, content = text.encode(), file.read(len(Rights.SELF_START))
        if content.startswith(wanted):
            file.truncate(len(wanted))
            os.fsync(file.fileno())
            return
    atomic_write(path, text)
