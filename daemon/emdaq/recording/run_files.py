"""The two logs of a run that is being recorded, and how long the disk has kept their writers waiting."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from emdaq.recording.encoding import encode_block, encode_event
from emdaq.recording.log import LogWriter, Position, Topic
from emdaq.recording.runs import RAW, RESULTS, RunHeader
from emdaq_dsp.stream import Block, Event


class RunFiles:
    """Writes one run's raw log and results log.

    Every method but `stalled_s` blocks. Raw data comes from one thread; results may come from several.
    """

    def __init__(
        self,
        folder: Path,
        header: RunHeader,
        rate_hz: float,
        rotate_bytes: int,
        on_stored: Callable[[Path, Position], None],
    ) -> None:
        """`on_stored` is told how far the results are on the disk."""
        self.folder = folder
        self.header = header
        self._rate_hz = rate_hz
        self._on_stored = on_stored
        self._start_ns = round(header.start_utc.timestamp() * 1e6) * 1000
        self._storing = threading.Lock()
        self._writing_since_s: dict[str, float | None] = {RAW: None, RESULTS: None}
        opening = header.model_dump_json().encode()
        self._raw = LogWriter(folder, RAW, opening, self._start_ns, rotate_bytes)
        try:
            self._results = LogWriter(folder, RESULTS, opening, self._start_ns, rotate_bytes)
        except BaseException:
            self._raw.close()
            raise

    @property
    def stalled_s(self) -> float:
        """For how long a write has been under way."""
        since_s = [since_s for since_s in self._writing_since_s.values() if since_s is not None]
        return time.monotonic() - min(since_s) if since_s else 0.0

    def append_raw(self, item: Block | Event) -> None:
        with self._writing(RAW):
            if isinstance(item, Event):
                self._raw.append(Topic.EVENTS, self._time_ns(item.index), encode_event(item))
            else:
                self._raw.append(Topic.BLOCKS, self._time_ns(item.start), *encode_block(item))

    def sync_raw(self) -> None:
        with self._writing(RAW):
            self._raw.sync()

    def close_raw(self) -> None:
        with self._writing(RAW):
            self._raw.close()

    def store_results(self, results: Sequence[bytes], index: int) -> None:
        with self._storing, self._writing(RESULTS):
            for result in results:
                self._results.append(Topic.RESULTS, self._time_ns(index), result)
            self._on_stored(self.folder, self._results.sync())

    def close_results(self) -> None:
        with self._storing, self._writing(RESULTS):
            self._results.close()

    @contextlib.contextmanager
    def _writing(self, series: str) -> Iterator[None]:
        self._writing_since_s[series] = time.monotonic()
        try:
            yield
        finally:
            self._writing_since_s[series] = None

    def _time_ns(self, index: int) -> int:
        return self._start_ns + round(index * 1e9 / self._rate_hz)
