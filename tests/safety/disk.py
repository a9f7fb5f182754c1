"""Stalls or fills the daemon's disk while it runs, with the help of outside/sitecustomize.py."""

import contextlib
import resource


class Disk:
    """A fault covers the files whose path holds `part`, such as a system's name; by default, all."""

    def __init__(self, folder):
        self._flags = folder / "disk-flags"
        self._flags.mkdir()
        self.environment = {"TEST_DISK_FLAGS": str(self._flags.resolve())}
        self._process = None

    def serve(self, process):
        self._process = process
        self._limit_file_size()

    def stall(self, part=""):
        """A sync does not return."""
        (self._flags / f"stalled-{part}").touch()

    @property
    def has_stalled(self):
        """Whether a sync has met the stall."""
        return (self._flags / "waiting").exists()

    def fill(self, part=""):
        """A sync fails, and with no `part` so does every write. Files can still be renamed and deleted."""
        (self._flags / f"full-{part}").touch()
        self._limit_file_size()

    def heal(self):
        for flag in self._flags.iterdir():
            flag.unlink()
        self._limit_file_size()

    def _limit_file_size(self):
        if self._process and self._process.poll() is None:
            _, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
            soft = 0 if (self._flags / "full-").exists() else hard
            with contextlib.suppress(ProcessLookupError):
                resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (soft, hard))
