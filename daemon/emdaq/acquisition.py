"""The data path of one run. One thread reads the digitiser, one records it, and one processes it."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from emdaq.backlog import Backlog, Recorded
from emdaq.device import Device
from emdaq.driver_contract import read_block
from emdaq.inversion.live import Store, Subscription
from emdaq.monitoring import PacedScope
from emdaq.recording.encoding import encode_block, encode_event
from emdaq.recording.log import LogWriter, Position, Topic
from emdaq.recording.runs import RAW, RESULTS, RunHeader
from emdaq_drivers.roles import DeviceError, Digitiser, EndOfStream
from emdaq_dsp.messages import Output, Result
from emdaq_dsp.processor import Processor
from emdaq_dsp.stream import Block, Event, StreamFormat

SYNC_INTERVAL_S = 0.5
SYNC_BYTES = 4 << 20
"""More than this at once would keep the disk from the results for too long."""
QUEUE_BYTES = 64 << 20
RECORDER_LAG_S = 0.5
"""Of samples: enough for a sync of the raw log, which then holds no result up."""
PACED_LEAD_S = 0.5


class Listener(Protocol):
    """Called from the data path's threads."""

    def received(self, end: int) -> None: ...

    def produced(self, outputs: list[Output], results_end: Position | None) -> None:
        """Any results among these are on disk, up to `results_end`."""

    def warned(self, warning: str) -> None: ...

    def ended(self, error: Exception | None) -> None: ...


class Acquisition:
    def __init__(
        self,
        digitiser: Device[Digitiser],
        stream: StreamFormat,
        processor: Processor,
        folder: Path,
        header: RunHeader,
        rotate_bytes: int,
        listener: Listener,
        scope: PacedScope,
        subscribe: Callable[[Store], Subscription | None],
    ) -> None:
        """Opens the run's files and begins to read a digitiser that has been started. Blocks.

        `subscribe` takes where models are to be stored, and gives None if none are made live.
        """
        self._digitiser = digitiser
        self._stream = stream
        self._header = header
        self._listener = listener
        self._start_ns = round(header.start_utc.timestamp() * 1e6) * 1000
        opening = header.model_dump_json().encode()
        self._raw = LogWriter(folder, RAW, opening, self._start_ns, rotate_bytes)
        try:
            self._results = LogWriter(folder, RESULTS, opening, self._start_ns, rotate_bytes)
        except OSError:
            self._raw.close()
            raise
        self._storing = threading.Lock()  # models come from the inverter's thread
        self._models = subscribe(self._keep)
        # The two hold the same blocks while the disk stalls, and the processor then needs room to catch up.
        self._to_record, self._to_process = Backlog(QUEUE_BYTES), Backlog(2 * QUEUE_BYTES)
        self._recorded = Recorded(RECORDER_LAG_S * stream.rate_hz)
        self._order = threading.Lock()
        self._end = self._processed = 0
        self._stopping = threading.Event()
        # Only its thread holds the processor, whose samples are then freed as soon as the run ends.
        jobs = {
            "read": self._read,
            "record": self._record,
            "process": lambda: self._process(processor, scope),
        }
        self._threads = [
            threading.Thread(target=self._guarded, args=(work,), name=f"{header.system}-{name}")
            for name, work in jobs.items()
        ]
        for thread in self._threads:
            thread.start()

    def mark(self, make_event: Callable[[int], Event], not_before: int = 0) -> int:
        """Add the event made for the first index from `not_before` on that has not yet been passed on."""
        with self._order:
            index = max(not_before, self._end)
            self._pass_on(make_event(index))
        return index

    def note(self, event: Event) -> None:
        """Add an event whose sample may have passed already."""
        self.mark(lambda index: event)

    def stop(self) -> None:
        """Store and process all that was read, and close the files. Blocks."""
        reader, *others = self._threads
        self._stopping.set()
        reader.join()
        with self._order:
            self._pass_on(None)
        for thread in others:
            thread.join()

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            self._listener.ended(error)

    def _read(self) -> None:
        while not self._stopping.is_set():
            if self._to_record.full:  # the disk has stalled; the instrument's buffer takes over
                self._stopping.wait(0.01)
                continue
            lead_s = (self._end - self._processed) / self._stream.rate_hz
            if self._digitiser.driver.paced and lead_s > PACED_LEAD_S:
                self._stopping.wait(0.002)
                continue
            try:
                block = read_block(self._digitiser.driver, self._stream, self._end)
            except EndOfStream:
                return self._listener.ended(None)
            except DeviceError as error:
                raise DeviceError(f"{self._digitiser.name}: {error}") from error
            if block is not None:
                self._accept(block)

    def _accept(self, block: Block) -> None:
        with self._order:
            if (lost := block.start - self._end) and not self._digitiser.driver.bursts:
                self._pass_on(Event("gap", self._end, {"samples": lost}))
                self._listener.warned(f"{self._digitiser.name} lost samples; check its cable and rate")
            self._pass_on(block)
            self._end = block.end
        self._listener.received(block.end)

    def _pass_on(self, item: Block | Event | None) -> None:
        self._to_record.put(item)
        if isinstance(item, Block) and self._to_process.full:
            # Waiting would cost raw samples; this way the processor alone sees a gap.
            self._listener.warned("processing fell behind; raw data is whole, so run `emdaq process` later")
        else:
            self._to_process.put(item)

    def _record(self) -> None:
        with contextlib.closing(self._recorded):  # after its error is told, as the first told is the reason
            self._guarded(self._write_raw)

    def _write_raw(self) -> None:
        with contextlib.closing(self._raw):
            sync_at, unsynced_bytes = time.monotonic() + SYNC_INTERVAL_S, 0
            while True:
                with contextlib.suppress(queue.Empty):
                    item = self._to_record.get(max(0.0, sync_at - time.monotonic()))
                    if item is None:
                        return
                    if isinstance(item, Event):
                        self._raw.append(Topic.EVENTS, self._time_ns(item.index), encode_event(item))
                    else:
                        self._raw.append(Topic.BLOCKS, self._time_ns(item.start), *encode_block(item))
                        self._recorded.reach(item.end)
                        unsynced_bytes += item.samples.nbytes
                # A disk that has fallen behind catches up sooner with fewer syncs.
                if time.monotonic() >= sync_at or (unsynced_bytes >= SYNC_BYTES and not self._to_record.long):
                    sync_at, unsynced_bytes = time.monotonic() + SYNC_INTERVAL_S, 0
                    self._raw.sync()

    def _process(self, processor: Processor, scope: PacedScope) -> None:
        with contextlib.closing(self._results), contextlib.ExitStack() as ending:
            if self._models:
                ending.callback(self._models.finish)
            while (item := self._to_process.get()) is not None:
                if isinstance(item, Block) and not self._recorded.wait_until_near(item.end):
                    break
                self._deliver(processor.feed(item) if isinstance(item, Block) else processor.mark(item))
                if isinstance(item, Block):
                    self._processed = item.end
                    self._deliver([*scope.feed(item, busy=self._to_process.long)])
            self._deliver(processor.finish())

    def _deliver(self, outputs: list[Output]) -> None:
        if not outputs:
            return
        outputs = [self._header.stamp(output) if isinstance(output, Result) else output for output in outputs]
        results = [output for output in outputs if isinstance(output, Result)]
        if not results:
            return self._listener.produced(outputs, None)
        self._keep([result.model_dump_json().encode() for result in results], outputs)
        if self._models:
            self._models.offer(results)

    def _keep(self, results: list[bytes], outputs: list[Output] | None = None) -> None:
        with self._storing:
            for result in results:
                self._results.append(Topic.RESULTS, self._time_ns(self._end), result)
            self._listener.produced(outputs or [], self._results.sync())

    def _time_ns(self, index: int) -> int:
        return self._start_ns + round(index * 1e9 / self._stream.rate_hz)
