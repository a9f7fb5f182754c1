"""The station's time: from GNSS once a receiver has given it, and from the computer until then."""

import time
from collections import deque
from datetime import UTC, datetime
from typing import Literal

RECENT_FIXES = 50
STEP_S = 1.0
STEP_MEMORY_S = 60.0

ClockSource = Literal["system", "gnss"]


class StationClock:
    """Gives UTC, and notices steps of the computer's clock."""

    def __init__(self) -> None:
        self._offsets_s: deque[float] = deque(maxlen=RECENT_FIXES)
        self._offset_s: float | None = None
        self._system_offset_s = time.time() - time.monotonic()
        self._steps = 0
        self._before_steps: deque[tuple[float, float]] = deque(maxlen=10)  # when, and the offset till then

    @property
    def source(self) -> ClockSource:
        return "system" if self._offset_s is None else "gnss"

    def hear(self, gnss_utc: datetime) -> None:
        self._offsets_s.append(gnss_utc.timestamp() - time.monotonic())
        # Sentences only ever come late; the second least late, so that one wrong date cannot set the clock.
        if len(self._offsets_s) > 1:
            self._offset_s = sorted(self._offsets_s)[-2]

    def now(self) -> datetime:
        if self._offset_s is None:
            return datetime.now(UTC)
        return datetime.fromtimestamp(time.monotonic() + self._offset_s, UTC)

    def count_steps(self) -> int:
        """How often the computer's clock has been seen to jump."""
        now_s = time.monotonic()
        offset_s = time.time() - now_s
        if abs(offset_s - self._system_offset_s) > STEP_S:
            self._steps += 1
            self._before_steps.append((now_s, self._system_offset_s))
        self._system_offset_s = offset_s
        return self._steps

    def has_passed(self, deadline_utc: datetime) -> bool:
        """By the computer's clock. Just after a step, the sender may still be going by the time before it."""
        self.count_steps()
        now_s = time.monotonic()
        earlier = [offset_s for at_s, offset_s in self._before_steps if now_s - at_s < STEP_MEMORY_S]
        left_s = [deadline_utc.timestamp() - now_s - offset for offset in (self._system_offset_s, *earlier)]
        return not any(0 <= left <= STEP_MEMORY_S for left in left_s) and min(left_s, key=abs) < 0
