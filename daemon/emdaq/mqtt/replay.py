"""Sends a survey's stored results again, for a console that has missed them."""

import asyncio
import json
import logging
from collections.abc import Iterator
from pathlib import Path

from emdaq.mqtt.link import Link
from emdaq.protocol.messages import Replay
from emdaq.recording.runs import read_header, run_folders, stored_results, survey_runs
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

BATCH_BYTES = 100_000


class Replayer:
    """Answers one system's `replay` command."""

    def __init__(self, system: str, data_dir: Path, link: Link) -> None:
        self._system = system
        self._data_dir = data_dir
        self._link = link
        self._task: asyncio.Task[None] | None = None

    def begin(self) -> None:
        """From the start, also if one is under way: whoever asks now has missed its beginning."""
        if self._task:
            self._task.cancel()  # with no wait, in which another request could slip in
        self._task = asyncio.create_task(self._send())

    async def stop(self) -> None:
        if task := self._task:
            task.cancel()
            await asyncio.wait([task])

    async def _send(self) -> None:
        batches = self._batches()
        try:
            while batch := await asyncio.to_thread(next, batches, None):
                await self._link.send_when_idle(f"{self._system}/replay", batch)
        except (OSError, InputError) as error:
            log.warning("%s: its results cannot be sent again: %s", self._system, error)

    def _batches(self) -> Iterator[Replay]:
        own = (run for run in reversed(run_folders(self._data_dir)) if f"Z-{self._system}" in run.name)
        last = next((run for run in own if (h := read_header(run)) and h.system == self._system), None)
        name = last.name if last else None
        results, size = [], 0
        for run in survey_runs(last) if last else []:
            for data in stored_results(run):
                results.append(json.loads(data))
                size += len(data)
                if size >= BATCH_BYTES:
                    yield Replay(run=name, results=results, last=False)
                    results, size = [], 0
        yield Replay(run=name, results=results, last=True)
