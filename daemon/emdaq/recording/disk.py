"""How much room the data directory's disk has, and for how long."""

import shutil
import time
from collections import deque
from pathlib import Path

DEFAULT_DATA_DIR = "emdaq-data"
RATE_WINDOW_S = (3.0, 60.0)
WARN_AT_MINUTES = (5, 30)


def nearest_existing(path: Path) -> Path:
    """Where a data directory that is not there yet would be made."""
    return next(each for each in (path, *path.absolute().parents) if each.exists())


class DiskGauge:
    """Measures the free space, and the time until it runs out.

    The rate is that at which free space falls, so other programs' writing counts too.
    """

    def __init__(self, data_dir: Path, min_free_bytes: int) -> None:
        self.free_bytes: int | None = None
        self.time_left_s: float | None = None
        """Until runs are stopped; None while the disk is not filling."""
        self._data_dir = data_dir
        self._min_free_bytes = min_free_bytes
        self._history: deque[tuple[float, int]] = deque()
        self._warned_minutes: int | None = None

    def measure(self) -> None:
        """Blocks."""
        try:
            self.take(time.monotonic(), shutil.disk_usage(self._data_dir).free)
        except OSError:  # a disk that is gone fails the next write, which says why
            self.free_bytes = self.time_left_s = None

    def take(self, now_s: float, free_bytes: int) -> None:
        shortest_s, longest_s = RATE_WINDOW_S
        self.free_bytes = free_bytes
        self._history.append((now_s, free_bytes))
        while now_s - self._history[0][0] > longest_s:
            self._history.popleft()
        then_s, free_then = self._history[0]
        if self.full:
            self.time_left_s = 0.0
        elif now_s - then_s >= shortest_s and free_then > free_bytes:
            bytes_per_s = (free_then - free_bytes) / (now_s - then_s)
            self.time_left_s = round((free_bytes - self._min_free_bytes) / bytes_per_s, 1)
        else:
            self.time_left_s = None
        self._warned_minutes = next(filter(self._is_within, WARN_AT_MINUTES), None)

    def _is_within(self, minutes: int) -> bool:
        slack = 1.2 if minutes == self._warned_minutes else 1.0  # so that a warning does not flicker
        return self.time_left_s is not None and self.time_left_s < 60 * minutes * slack

    @property
    def full(self) -> bool:
        return self.free_bytes is not None and self.free_bytes < self._min_free_bytes

    @property
    def warning(self) -> str | None:
        if self.full:
            return (
                f"the disk is nearly full: under {self._min_free_bytes / 1e6:.0f} MB (min_free_mb) is free "
                f"in {self._data_dir}; move old runs off it"
            )
        if self._warned_minutes:
            return f"the disk is filling: runs will be stopped within about {self._warned_minutes} minutes"
        return None
