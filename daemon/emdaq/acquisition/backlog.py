"""How the threads of a run's data path hand samples on, and keep in step."""

import queue
import threading

from emdaq_dsp.stream import Block, Event

LONG_BYTES = 8 << 20
_ITEM_OVERHEAD_BYTES = 500


class Backlog:
    """A queue whose size is counted in bytes. None ends it."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._items: queue.SimpleQueue[Block | Event | None] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0  # each is written by one thread at a time

    @property
    def full(self) -> bool:
        return self._bytes_in - self._bytes_out > self._limit_bytes

    @property
    def long(self) -> bool:
        return self._bytes_in - self._bytes_out > LONG_BYTES

    def put(self, item: Block | Event | None) -> None:
        self._bytes_in += self._size(item)
        self._items.put(item)

    def get(self, timeout_s: float | None = None) -> Block | Event | None:
        item = self._items.get(timeout=timeout_s)
        self._bytes_out += self._size(item)
        return item

    @staticmethod
    def _size(item: Block | Event | None) -> int:
        return _ITEM_OVERHEAD_BYTES + (item.samples.nbytes if isinstance(item, Block) else 0)


class Recorded:
    """How far the recorder has come, so that no result stands on samples that were never kept."""

    def __init__(self, lead_samples: float) -> None:
        self._lead_samples = lead_samples
        self._change = threading.Condition()
        self._end = 0
        self._over = False

    def reach(self, end: int) -> None:
        with self._change:
            self._end = end
            self._change.notify_all()

    def close(self) -> None:
        with self._change:
            self._over = True
            self._change.notify_all()

    def wait_until_near(self, end: int) -> bool:
        """False if the recorder has ended short of this index."""
        with self._change:
            self._change.wait_for(lambda: self._over or end - self._end <= self._lead_samples)
            return not self._over or end <= self._end
