"""Keeps a small file up to date from a thread of its own, so that nobody waits for the disk unasked."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

from emdaq.runtime.atomic_write import atomic_write
from emdaq.runtime.threads import done_within, start_thread

log = logging.getLogger(__name__)

RETRY_S = 1.0


class DiskStalled(Exception):
    """A write has not returned. Unlike one that failed, it may yet succeed."""

    def __init__(self, folder: Path, seconds: float) -> None:
        super().__init__(f"the disk of {folder} has taken no data for {seconds:.0f} s; check the disk")


class BackgroundWriter:
    """Writes one small file from a thread.

    Only the newest text is written. A write that fails is tried again until `close`.
    """

    def __init__(self, path: Path, write: Callable[[Path, str], None] = atomic_write) -> None:
        self._path = path
        self._write = write
        self._change = threading.Condition()
        self._wanted: str | None = None
        self._waiters: list[Future[None]] = []
        self._busy = self._closed = False

    def store(self, text: str) -> None:
        with self._change:
            self._wanted = text
            self._change.notify_all()
            if not self._busy:
                self._busy = True
                start_thread(f"write-{self._path.name}", self._keep_writing)

    async def saved(self, limit_s: float) -> None:
        """Wait until all that was stored is on the disk. Raises OSError or DiskStalled."""
        with self._change:
            if not self._busy:
                return
            self._waiters.append(future := Future[None]())
            future.set_running_or_notify_cancel()
            self._change.notify_all()
        if not await done_within(future, limit_s):
            raise DiskStalled(self._path.parent, limit_s)

    def close(self) -> None:
        with self._change:
            self._closed = True
            self._change.notify_all()

    def _keep_writing(self) -> None:
        told = None
        while True:
            with self._change:
                text, self._wanted = self._wanted, None
                if text is None or self._closed:
                    self._busy = False
                    return self._answer(None)
            try:
                self._write(self._path, text)
            except OSError as error:
                if told != (told := error.strerror):
                    log.warning("%s cannot be written: %s; emdaq keeps trying", self._path, error.strerror)
                with self._change:
                    if self._wanted is None:
                        self._wanted = text
                        self._answer(error)
                        self._change.wait(RETRY_S)

    def _answer(self, error: OSError | None) -> None:
        waiters, self._waiters = self._waiters, []
        for future in waiters:
            if error:
                future.set_exception(error)
            else:
                future.set_result(None)
