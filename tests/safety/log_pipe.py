"""The daemon's terminal: a pipe that is copied to a file, until a test blocks it."""

import contextlib
import os
import threading


class LogPipe:
    def __init__(self, path):
        self._path = path
        self._path.touch()
        self._reading, self.descriptor = os.pipe()
        os.set_blocking(self._reading, False)
        self._lock = threading.Lock()
        self._blocked = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_copying, daemon=True)
        self._thread.start()

    @property
    def text(self):
        self._copy()
        return self._path.read_text(errors="replace")

    def block(self):
        """Fill the pipe and stop reading it, so that the daemon's next write waits."""
        with self._lock:
            self._blocked = True
        # Opened anew, as a copied descriptor would make the daemon's non-blocking too.
        filler = os.open(f"/proc/self/fd/{self.descriptor}", os.O_WRONLY | os.O_NONBLOCK)
        for size in (4096, 1):
            with contextlib.suppress(BlockingIOError):
                while True:
                    os.write(filler, bytes(size))
        os.close(filler)

    def heal(self):
        self._blocked = False

    def close(self):
        self._closing.set()
        self._thread.join()
        self._copy()
        os.close(self._reading)
        os.close(self.descriptor)

    def _keep_copying(self):
        while not self._closing.wait(0.05):
            self._copy()

    def _copy(self):
        with self._lock, contextlib.suppress(BlockingIOError):
            while not self._blocked:
                data = os.read(self._reading, 1 << 16)
                with self._path.open("ab") as file:
                    file.write(data.replace(b"\0", b""))
