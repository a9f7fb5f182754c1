"""One daemon to a data directory. The lock is the operating system's, so it dies with the process."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from emdaq.recording.disk import nearest_existing
from emdaq_dsp.errors import InputError

LOCK_FILE = "emdaq.lock"


@contextlib.contextmanager
def claimed(data_dir: Path) -> Iterator[None]:
    """Makes the directory if need be. The file stays: removing it would let two daemons lock two files."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        file = (data_dir / LOCK_FILE).open("ab")
    except OSError as error:
        raise InputError(f"{data_dir}: cannot be the data directory: {error.strerror}") from None
    with file:
        _hold(file.fileno(), data_dir, "stop it, or choose another data directory")
        yield


def require_unclaimed(data_dir: Path) -> None:
    """Refuses where a daemon runs. It makes nothing, as what root made would shut the service's user out."""
    existing = nearest_existing(data_dir)
    if not existing.is_dir():
        raise InputError(f"{data_dir}: cannot be the data directory, as {existing} is a file")
    try:
        with (data_dir / LOCK_FILE).open("rb") as file:
            _hold(file.fileno(), data_dir, "stop it first")
    except FileNotFoundError:
        pass
    except PermissionError:
        raise InputError(
            f"{data_dir}: cannot tell whether a daemon runs here; try as its user, or with sudo"
        ) from None


def is_claimed(data_dir: Path) -> bool:
    """Whether a daemon is known to run there."""
    with contextlib.suppress(OSError), (data_dir / LOCK_FILE).open("rb") as file:
        try:
            _lock(file.fileno())
        except (BlockingIOError, PermissionError):
            return True
    return False


def _hold(descriptor: int, data_dir: Path, cure: str) -> None:
    try:
        _lock(descriptor)
    except (BlockingIOError, PermissionError):
        raise InputError(f"{data_dir}: another emdaq is recording here; {cure}") from None
    except OSError as error:
        raise InputError(f"{data_dir}: cannot be locked: {error.strerror}; use a local disk") from None


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
