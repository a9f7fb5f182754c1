"""The clock, random numbers and safety log that all simulated devices share."""

import bisect
import logging
import time
import zlib
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from emdaq_dsp.stream import Floats

log = logging.getLogger(__name__)
State = TypeVar("State")

MAX_LEAD_S = 1.0


class World:
    """The shared clock, random seed and log of unsafe acts of one simulation.

    Its clock runs `speed` times faster than the wall's, but waits for streams that fall behind.
    """

    def __init__(self, seed: int = 0, speed: float = 1.0) -> None:
        self.seed = seed
        self.speed = speed
        self.unsafe_acts: list[str] = []
        self._now_s = 0.0
        self._read_at = time.monotonic()
        self._streamed_to_s: dict[object, float] = {}

    def now_s(self) -> float:
        wall = time.monotonic()
        free_s = self._now_s + self.speed * (wall - self._read_at)
        limit_s = min(self._streamed_to_s.values(), default=free_s) + MAX_LEAD_S
        self._now_s, self._read_at = max(self._now_s, min(free_s, limit_s)), wall
        return self._now_s

    def hold(self, stream: object, streamed_to_s: float) -> None:
        """Keep the clock within MAX_LEAD_S of what this stream has sent."""
        self._streamed_to_s[stream] = streamed_to_s

    def release(self, stream: object) -> None:
        self._streamed_to_s.pop(stream, None)

    def rng(self, purpose: str) -> np.random.Generator:
        """A generator that depends on the seed and the purpose alone."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def report_unsafe(self, act: str) -> None:
        self.unsafe_acts.append(f"{self.now_s():.3f} s: {act}")
        log.error("unsafe act at %s", self.unsafe_acts[-1])


class Timeline(Generic[State]):
    """A state and its past, so that samples rendered late still show what was true at their time."""

    def __init__(self, initial: State) -> None:
        self._times_s = [-float("inf")]
        self._states = [initial]

    @property
    def latest(self) -> State:
        return self._states[-1]

    def set(self, time_s: float, state: State) -> None:
        self._times_s.append(time_s)
        self._states.append(state)

    def changes(self, skip: int) -> list[tuple[float, State]]:
        """Each state with the instant at which it began, but for the first so many."""
        return list(zip(self._times_s[skip:], self._states[skip:], strict=False))

    def spans(self, times_s: Floats) -> Iterator[tuple[slice, State]]:
        """Cut ascending times into the runs that share a state."""
        if not len(times_s):
            return
        first = bisect.bisect_right(self._times_s, times_s[0]) - 1
        last = bisect.bisect_right(self._times_s, times_s[-1])
        cuts = [0, *np.searchsorted(times_s, self._times_s[first + 1 : last]).tolist(), len(times_s)]
        for begin, end, state in zip(cuts, cuts[1:], self._states[first:last], strict=False):
            if end > begin:
                yield slice(begin, end), state


class Signal(Protocol):
    """The voltages at a digitiser's terminals."""

    @property
    def channel_count(self) -> int: ...

    def volts(self, start_s: float, count: int, rate_hz: float) -> Floats:
        """Shape (count, channel_count), at world times start_s + n / rate_hz."""
