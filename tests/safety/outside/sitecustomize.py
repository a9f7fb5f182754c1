"""Makes os.fsync stall or fail in the daemon while a flag file exists; see tests/safety/disk.py."""

import errno
import os
import stat
import time
from pathlib import Path

_fsync = os.fsync


def _is_flagged(kind, name):
    """A flag `<kind>-<text>` covers the files whose name in the data directory holds the text."""
    flags = Path(os.environ["TEST_DISK_FLAGS"]).glob(f"{kind}-*")
    return any(flag.name.removeprefix(f"{kind}-") in name for flag in flags)


def _faulty_fsync(file):
    descriptor = file if isinstance(file, int) else file.fileno()
    path, flags = Path(f"/proc/self/fd/{descriptor}").readlink(), Path(os.environ["TEST_DISK_FLAGS"])
    name = str(path).removeprefix(str(flags.parent))
    if _is_flagged("stalled", name):
        (flags / "waiting").touch()
    while _is_flagged("stalled", name):
        time.sleep(0.02)
    if _is_flagged("full", name) and stat.S_ISREG(os.fstat(descriptor).st_mode):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    _fsync(descriptor)


if "TEST_DISK_FLAGS" in os.environ:
    os.fsync = os.fdatasync = _faulty_fsync
