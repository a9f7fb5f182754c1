"""Keeps a source's time under current within its share of any window, also across a restart."""

import logging
import math
import time
from collections import deque
from pathlib import Path

from pydantic import BaseModel, FiniteFloat, ValidationError

from emdaq.hardware.limits import Limits
from emdaq.runtime.background_writer import BackgroundWriter

log = logging.getLogger(__name__)

SAVE_LIMIT_S = 10.0
_BISECTIONS = 30


class DutyCycle:
    """Works out how long a source must rest to keep its duty limit.

    Times are those of a steady clock.
    """

    def __init__(self, max_duty: float, window_s: float) -> None:
        self.allowed_s = max_duty * window_s if max_duty < 1 else math.inf
        self._window_s = window_s
        self._intervals: deque[tuple[float, float]] = deque()
        self._on_since_s: float | None = None

    def switched_on(self, now_s: float) -> None:
        if self._on_since_s is None:
            self._on_since_s = now_s

    def switched_off(self, now_s: float) -> None:
        if self._on_since_s is not None:
            self._intervals.append((self._on_since_s, now_s))
        self._on_since_s = None
        while self._intervals and self._intervals[0][1] < now_s - self._window_s:
            self._intervals.popleft()

    def used_s(self, now_s: float) -> float:
        intervals = [*self._intervals, *([] if self._on_since_s is None else [(self._on_since_s, now_s)])]
        return sum(max(0.0, end_s - max(start_s, now_s - self._window_s)) for start_s, end_s in intervals)

    def rest_s(self, now_s: float, length_s: float) -> float:
        """How long to wait, so that a step of this length keeps within the limit."""
        spare_s = self.allowed_s - length_s
        for start_s, end_s in reversed(self._intervals):
            if end_s - start_s > spare_s:
                return max(0.0, end_s - spare_s + self._window_s - length_s - now_s)
            spare_s -= end_s - start_s
        return 0.0

    def longest_s(self, now_s: float) -> float:
        """The longest step that may begin now."""
        if math.isinf(self.allowed_s):
            return math.inf
        low_s, high_s = 0.0, self.allowed_s
        for _ in range(_BISECTIONS):
            middle_s = (low_s + high_s) / 2
            low_s, high_s = (low_s, middle_s) if self.rest_s(now_s, middle_s) else (middle_s, high_s)
        return low_s


class _History(BaseModel):
    """Times are by `time.monotonic`, as the date may be wrong after a power cut."""

    saved_s: FiniteFloat
    intervals_s: list[tuple[FiniteFloat, FiniteFloat]]
    on_for_s: FiniteFloat | None = None
    """For a step that was about to begin: the longest that its source's timer lets it last."""


class StoredDutyCycle(DutyCycle):
    """A DutyCycle whose history outlasts a restart.

    Each step is stored before it begins. Nothing is stored for a source with no duty limit.
    """

    def __init__(self, limits: Limits, path: Path) -> None:
        super().__init__(limits.max_duty, limits.duty_window_s)
        self._writer = BackgroundWriter(path) if limits.max_duty < 1 else None
        if self._writer:
            self._load(path, time.monotonic())

    async def store_step(self, on_for_s: float) -> None:
        """Raises OSError or DiskStalled, and the step must then not begin."""
        if self._writer:
            self._store(min(on_for_s, 1e9))
            await self._writer.saved(SAVE_LIMIT_S)

    def switched_off(self, now_s: float) -> None:
        was_on = self._on_since_s is not None
        super().switched_off(now_s)
        if was_on:
            self._store(None)

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _store(self, on_for_s: float | None) -> None:
        if self._writer:
            history = _History(saved_s=time.monotonic(), intervals_s=list(self._intervals), on_for_s=on_for_s)
            self._writer.store(history.model_dump_json())

    def _load(self, path: Path, now_s: float) -> None:
        try:
            history = _History.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return
        except (OSError, ValidationError):
            log.warning("%s is unreadable, so the source is taken to have used all its duty", path)
            self._intervals.append((now_s - self.allowed_s, now_s))
            return
        # The steady clock restarts with the computer. Time with no power is unknown, so is not counted.
        shift_s = 0.0 if now_s >= history.saved_s else -history.saved_s
        self._intervals.extend((start_s + shift_s, end_s + shift_s) for start_s, end_s in history.intervals_s)
        if history.on_for_s is not None:
            start_s = history.saved_s + shift_s
            self._intervals.append((start_s, min(start_s + history.on_for_s, now_s)))
