"""Standard output and error for a service: a full pipe or a stopped terminal holds nobody up."""

import contextlib
import io
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Iterator

MAX_WAITING_BYTES = 1 << 20
DRAIN_S = 2.0


class NonBlockingStream(io.TextIOBase):
    """A text stream whose `write` never waits.

    A thread of its own does the writing. What exceeds MAX_WAITING_BYTES is dropped, and counted.
    """

    def __init__(self, descriptor: int, encoding: str) -> None:
        self._descriptor = descriptor
        self._encoding = encoding
        self._change = threading.Condition()
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._dropped_lines = 0
        threading.Thread(target=self._write_all, name="log", daemon=True).start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._encoding

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        data = str.encode(text, self._encoding, "backslashreplace")
        with self._change:
            if self._waiting_bytes + len(data) > MAX_WAITING_BYTES:
                self._dropped_lines += text.count("\n")
                return len(text)
            if self._dropped_lines:
                data = b"%d line(s) of this log were dropped, as nothing read it\n%b" % (
                    self._dropped_lines,
                    data,
                )
                self._dropped_lines = 0
            self._waiting.append(data)
            self._waiting_bytes += len(data)
            self._change.notify_all()
        return len(text)

    def drain(self) -> None:
        with self._change:
            self._change.wait_for(lambda: not self._waiting_bytes, DRAIN_S)

    def _write_all(self) -> None:
        while True:
            with self._change:
                self._change.wait_for(lambda: self._waiting)
                data = b"".join(self._waiting)
                self._waiting.clear()
            with contextlib.suppress(OSError):  # a closed terminal or a full disk: there is nobody to tell
                self._write_whole(data)
            with self._change:
                self._waiting_bytes -= len(data)
                self._change.notify_all()

    def _write_whole(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])


@contextlib.contextmanager
def non_blocking_output() -> Iterator[None]:
    """Covers the log, warnings, and whatever a driver prints."""
    originals = sys.stdout, sys.stderr
    streams = [
        NonBlockingStream(n, stream.encoding if stream else "utf-8") for n, stream in enumerate(originals, 1)
    ]
    sys.stdout, sys.stderr = streams
    try:
        yield
    finally:
        for stream in streams:
            stream.drain()
        sys.stdout, sys.stderr = originals
