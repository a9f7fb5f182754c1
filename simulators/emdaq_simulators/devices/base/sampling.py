"""What simulated digitisers share: a converter, and a sample clock that keeps step with the world."""

import asyncio
import math
import time
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.stream import Floats
from emdaq_simulators.devices.base.device import SimulatedDevice
from emdaq_simulators.world import MAX_LEAD_S, Signal, World

TICK_S = 0.015
SHORTEST_TICK_S = 0.001
MAX_BLOCK_SAMPLES = 1 << 18


def quantise(steps: Floats, lowest: int, highest: int) -> NDArray[np.int32]:
    """Round to whole steps, and clip at the converter's rails."""
    return np.clip(np.rint(steps), lowest, highest).astype(np.int32)


def pack(counts: NDArray[np.int32], width: int) -> NDArray[Any]:
    """The low `width` bytes of each number, as one item: copying those is far faster than single bytes."""
    whole = np.ascontiguousarray(counts, "<i4")
    return np.ndarray(whole.shape, f"V{width}", whole, strides=whole.strides)


class SimulatedDigitiser(SimulatedDevice):
    """The base class of simulated digitisers.

    Sends each sample once the world has passed its time, and holds the world back for a slow client.
    """

    patience_s = 10.0
    """After a client has taken nothing for this long by the wall clock, the world goes on without it."""

    def __init__(self, world: World, signal: Signal, rate_hz: float) -> None:
        super().__init__()
        self.world = world
        self.signal = signal
        self.rate_hz = rate_hz
        self.started_s = 0.0
        """World time of the stream's sample 0."""
        self._scan_s = 0.0
        self._next = 0
        self._timer: asyncio.TimerHandle | None = None
        self._oldest: int | None = None
        self._oldest_since = 0.0
        self._losses: list[int] = []

    @property
    def streaming(self) -> bool:
        return self._timer is not None

    def lose_samples(self, count: int) -> None:
        """Inject a gap, as a full buffer would. May be called from any thread."""
        self._losses.append(count)

    async def stop(self) -> None:
        await super().stop()
        self._end_stream()

    @abstractmethod
    def _send(self, start: int, count: int) -> None:
        """Send these samples. Any between the last call's and `start` were lost."""

    @abstractmethod
    def _oldest_untaken(self) -> int | None:
        """The index of the first sample that was sent and still waits for the client."""

    def _has_client(self) -> bool:
        return not self.faults.silent

    def _time_s(self, index: int) -> float:
        return self.started_s + index / self.rate_hz

    def _index_now(self) -> int:
        """The first sample that has not been taken."""
        return math.floor((self.world.now_s() - self.started_s) * self.rate_hz) + 1

    def _begin_stream(self, lead_in_s: float = 0.0, scan_s: float = 0.0) -> None:
        """`scan_s` is the time from a scan's first channel to its last."""
        self._end_stream()
        self.started_s = self.world.now_s() + lead_in_s
        self._scan_s, self._next, self._oldest = scan_s, 0, None
        self.world.hold(self, self.started_s)
        self._timer = asyncio.get_running_loop().call_later(0, self._tick)

    def _end_stream(self) -> None:
        if self._timer:
            self._timer.cancel()
            self.world.now_s()  # bring the clock up to date while it is still held
            self.world.release(self)
        self._timer = None

    def _tick(self) -> None:
        try:
            behind = self._advance()
        except BaseException:
            self._end_stream()
            raise
        if self._timer:
            tick_s = max(min(TICK_S, MAX_LEAD_S / 4 / self.world.speed), SHORTEST_TICK_S)
            self._timer = asyncio.get_running_loop().call_later(0 if behind else tick_s, self._tick)

    def _advance(self) -> bool:
        """Returns whether more samples are due."""
        due = math.ceil((self.world.now_s() - self.started_s - self._scan_s) * self.rate_hz)
        while self._losses:
            self._next += self._losses.pop()
        if self._client_is_gone():
            self.world.release(self)
            self._next = max(self._next, due)
            return False
        count = min(due - self._next, MAX_BLOCK_SAMPLES // self.signal.channel_count)
        if count > 0:
            self._send(self._next, count)
            self._next += count
        if self.streaming:
            oldest = self._oldest_untaken()
            self.world.hold(self, self._time_s(self._next if oldest is None else oldest))
        return self._next < due

    def _client_is_gone(self) -> bool:
        oldest = self._oldest_untaken()
        if oldest is None or oldest != self._oldest:
            self._oldest, self._oldest_since = oldest, time.monotonic()
        return not self._has_client() or time.monotonic() - self._oldest_since > self.patience_s
