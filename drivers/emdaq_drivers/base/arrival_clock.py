"""Estimates the current sample index of a device that cannot report it."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

DRIFT = 300e-6
"""The most by which the device's clock and the host's are taken to differ."""
SLEW = 0.01
"""How fast an estimate may be lowered. The first block to end a backlog is itself still late."""


class _Anchor(NamedTuple):
    time_s: float
    end: int
    earlier_estimate: float


class ArrivalClock:
    """Estimates the current sample index from the arrival times of blocks.

    Extrapolates from the block that was least delayed. Build it just before the stream is started.

    It errs late, provided that the promptest blocks arrive within `latency_s` of their last sample.
    A backlog cannot make it early, because delayed blocks are ignored. `now` is safe beside `arrived`.
    """

    def __init__(self, rate_hz: float, latency_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate_hz = rate_hz
        self._latency_s = latency_s
        self._clock = clock
        self._anchor = _Anchor(clock(), 0, 0.0)

    def arrived(self, end: int) -> None:
        """Note that the samples before this index have reached the host."""
        now_s = self._clock()
        if end >= self._anchor.end + (now_s - self._anchor.time_s) * self._rate_hz * (1 - DRIFT):
            self._anchor = _Anchor(now_s, end, self._estimate(now_s))

    def now(self) -> int:
        return math.ceil(self._estimate(self._clock()) + self._latency_s * self._rate_hz)

    def _estimate(self, now_s: float) -> float:
        anchor = self._anchor
        since = max(now_s - anchor.time_s, 0) * self._rate_hz
        return max(anchor.end + since * (1 + DRIFT), anchor.earlier_estimate + since * (1 - SLEW))
