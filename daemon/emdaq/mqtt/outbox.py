"""Results that the broker has not yet acknowledged. The queue is the results log itself, plus a bookmark."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

from emdaq.recording.log import START, Position, Topic, read_log
from emdaq.recording.runs import RESULTS, run_folders
from emdaq.runtime.atomic_write import atomic_write

log = logging.getLogger(__name__)

BOOKMARK = "published.json"
BATCH_RESULTS = 20
BROKER_SAVES_WITHIN_S = 30.0
"""A broker acknowledges from memory, and a power cut takes it down with us. So bookmarks lag by this."""
BOOKMARK_INTERVAL_S = 5.0

Send = Callable[[str, bytes], Awaitable[None]]


@dataclass
class _Waiting:
    sent: Position
    end: Position | None
    """How far the log is synced; None for a run that is over."""
    system: str | None = None
    """Its topic; known once a result has been read."""


class Outbox:
    """Publishes stored results in order, and notes how far the broker has acknowledged them."""

    def __init__(self, data_dir: Path) -> None:
        """Takes up what earlier daemons left unsent. Blocks."""
        self._runs: dict[Path, _Waiting] = {}
        for run in run_folders(data_dir):
            sent, complete = _read_bookmark(run)
            if not complete:
                self._runs[run] = _Waiting(sent, None)
        self._acknowledged: deque[tuple[float, Path, Position, bool]] = deque()
        self._writing = asyncio.Lock()
        self._wakeup = asyncio.Event()
        self.empty = asyncio.Event()

    def announce(self, run: Path, end: Position | None) -> None:
        """A run's results are on disk up to `end`; None says that the run is over."""
        self._runs.setdefault(run, _Waiting(START, end)).end = end
        self.empty.clear()
        self._wakeup.set()

    async def deliver(self, send: Send) -> None:
        """Send for ever, each system's results in order. `send` returns once the broker has acknowledged."""
        while True:
            self._wakeup.clear()
            busy_systems: set[str] = set()
            for run in list(self._runs):
                await self._send_batch(run, send, busy_systems)
            if not busy_systems and not self._wakeup.is_set():
                self.empty.set()
                await self._wakeup.wait()

    async def keep_bookmarks(self) -> None:
        while True:
            await asyncio.sleep(BOOKMARK_INTERVAL_S)
            await self.write_bookmarks(BROKER_SAVES_WITHIN_S)

    async def write_bookmarks(self, older_than_s: float = 0.0) -> None:
        async with self._writing:
            newest: dict[Path, tuple[Position, bool]] = {}
            while self._acknowledged and time.monotonic() - self._acknowledged[0][0] >= older_than_s:
                _, run, sent, complete = self._acknowledged.popleft()
                newest[run] = sent, complete
            for run, (sent, complete) in newest.items():
                await asyncio.to_thread(_write_bookmark, run, sent, complete)

    async def _send_batch(self, run: Path, send: Send, busy_systems: set[str]) -> None:
        waiting = self._runs[run]
        end = waiting.end
        if waiting.sent == end or waiting.system in busy_systems:
            return
        try:
            batch, after, exhausted = await asyncio.to_thread(_read_batch, run, waiting.sent, end)
        except OSError as error:
            log.warning("%s: cannot be read, so its remaining results are not published yet: %s", run, error)
            if waiting.end is None:
                del self._runs[run]
            return
        if batch:
            waiting.system = batch[0][0].rpartition("/results/")[0]
            if waiting.system in busy_systems:  # an earlier run of this system is still being sent
                return
            busy_systems.add(waiting.system)
        # One chunk can hold thousands, and states and replies must not queue behind them all.
        for first in range(0, len(batch), BATCH_RESULTS):
            sending = (send(*message) for message in batch[first : first + BATCH_RESULTS])
            for outcome in await asyncio.gather(*sending, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome
        waiting.sent = after
        complete = exhausted and end is None
        if complete:
            del self._runs[run]
        self._acknowledged.append((time.monotonic(), run, after, complete))


def _read_batch(
    run: Path, start: Position, end: Position | None
) -> tuple[list[tuple[str, bytes]], Position, bool]:
    batch: list[tuple[str, bytes]] = []
    for entries, start in read_log(run, RESULTS, start, end):  # noqa: B020
        batch += [(_topic(data), data) for topic, data in entries if topic == Topic.RESULTS]
        if len(batch) >= BATCH_RESULTS:
            return batch, start, False
    return batch, end or start, True


def _topic(data: bytes) -> str:
    return "emdaq/{station}/{system}/results/{type}".format_map(json.loads(data))


def _read_bookmark(run: Path) -> tuple[Position, bool]:
    try:
        bookmark = json.loads((run / BOOKMARK).read_bytes())
        return Position(int(bookmark["file_number"]), int(bookmark["offset"])), bool(bookmark["complete"])
    except (OSError, ValueError, KeyError, TypeError):
        return START, False  # sending again is harmless, as the ids are the same


def _write_bookmark(run: Path, sent: Position, complete: bool) -> None:
    try:
        atomic_write(run / BOOKMARK, json.dumps({**sent._asdict(), "complete": complete}))
    except FileNotFoundError:
        pass  # the crew has moved the run
    except OSError as error:
        log.warning("%s: cannot note what was published, so some may be sent twice: %s", run, error)
