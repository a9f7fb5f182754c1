"""Models for a running station. Acquisition only ever adds to a bounded queue; one thread does the rest."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from emdaq.acquisition.inversion_worker import Worker, WorkerError
from emdaq_dsp.inversion.adapter import Adapter
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.messages import Result

QUEUE_LENGTHS = (200, 100, 5000)
"""Of single soundings, new dense ones and revised dense ones, which is the order that they are served in."""
DENSE_BATCH = 32
GATHER_S = 0.25
"""Dense soundings wait this long for company: a batch costs less to invert and to put on the disk."""
LAST_SOUNDINGS_S, LAST_SAMPLES_S = 10.0, 3.0
"""How long the end of a run waits for its models."""
JOB_S = 60.0
RESTART_S = 0.5
TELL_S = 5.0

Store = Callable[[list[bytes]], None]
"""Takes each model's JSON."""


@dataclass(eq=False)
class Subscription:
    """One run's use of the inverter."""

    inverter: "LiveInverter"
    adapter: Adapter[Any]
    settings: InversionSettings
    store: Store
    tell: Callable[[str], None]
    """Takes what has been skipped so far, in words."""
    waiting: int = 0
    skipped: int = 0
    told: int = 0
    told_at: float = -TELL_S
    cause: str = ""
    open: bool = True
    storing: threading.Lock = field(default_factory=threading.Lock)

    def offer(self, results: Iterable[Result]) -> None:
        """Never waits for the inversion. A full queue loses its oldest."""
        self.inverter._take(self, results)

    def finish(self) -> None:
        """Wait a little for the run's last models. Nothing is stored after this. Blocks."""
        self.inverter._finish(self)


class LiveInverter:
    """Makes every run's models. Its thread and process start with the first run that wants them."""

    def __init__(self) -> None:
        self._queues: list[deque[tuple[Subscription, Result]]] = [deque() for _ in QUEUE_LENGTHS]
        self._change = threading.Condition()
        self._thread: threading.Thread | None = None
        self._worker: Worker | None = None
        self._closed = False

    def subscribe(
        self, adapter: Adapter[Any], settings: InversionSettings, store: Store, tell: Callable[[str], None]
    ) -> Subscription:
        with self._change:
            if self._thread is None:
                self._thread = threading.Thread(target=self._serve, name="inversion", daemon=True)
                self._thread.start()
        return Subscription(self, adapter, settings, store, tell)

    def _take(self, run: Subscription, results: Iterable[Result]) -> None:
        with self._change:
            for result in results:
                if result.type == run.adapter.result_type:
                    rank = 1 + bool(result.replaces) if run.adapter.dense else 0
                    self._queues[rank].append((run, result))
                    run.waiting += 1
                    if len(self._queues[rank]) > QUEUE_LENGTHS[rank]:
                        self._skip(self._queues[rank].popleft()[0], 1, "inversion fell behind")
                    self._change.notify_all()

    def _finish(self, run: Subscription) -> None:
        with self._change:
            self._change.wait_for(
                lambda: not run.waiting, LAST_SAMPLES_S if run.adapter.dense else LAST_SOUNDINGS_S
            )
        with run.storing, self._change:
            self._queues = [deque(item for item in queue if item[0] is not run) for queue in self._queues]
            if run.waiting:
                self._skip(run, run.waiting, "the run ended first")
            self._tell(run)
            run.open = False

    def close(self) -> None:
        """Blocks."""
        with self._change:
            self._closed = True
            self._change.notify_all()
            if self._worker:
                self._worker.kill()
        if self._thread:
            self._thread.join()

    def _skip(self, run: Subscription, count: int, cause: str) -> None:
        run.waiting -= count
        run.skipped += count
        run.cause = cause
        if time.monotonic() >= run.told_at + TELL_S:
            self._tell(run)
        self._change.notify_all()

    def _tell(self, run: Subscription) -> None:
        if run.open and run.skipped > run.told:
            run.told, run.told_at = run.skipped, time.monotonic()
            run.tell(f"{run.skipped} sounding(s) have no model, as {run.cause}; run `emdaq invert` later")

    def _serve(self) -> None:
        with contextlib.suppress(OSError):  # the first job tries again, and says why it failed
            self._running_worker()
        while job := self._next_job():
            run, soundings = job
            try:
                models = self._invert(soundings, run)
                with run.storing:
                    if run.open:
                        run.store(models)
                        with self._change:
                            run.waiting -= len(soundings)
                            self._change.notify_all()
            except Exception as error:
                with self._change:
                    self._skip(run, len(soundings), f"inversion failed: {error}")
        self._drop_worker()

    def _next_job(self) -> tuple[Subscription, list[Result]] | None:
        with self._change:
            while not self._closed:
                self._change.wait_for(lambda: self._closed or any(self._queues))
                self._change.wait_for(self._worth_a_job, GATHER_S)
                if first := next(filter(None, self._queues), None):
                    run, taken = first[0][0], list[Result]()
                    # Revisions fill up a batch of new samples, or they would never have their turn.
                    for queue in self._queues:
                        while (
                            queue
                            and queue[0][0] is run
                            and len(taken) < (DENSE_BATCH if run.adapter.dense else 1)
                        ):
                            taken.append(queue.popleft()[1])
                    return run, taken
        return None

    def _worth_a_job(self) -> bool:
        return self._closed or bool(self._queues[0]) or sum(map(len, self._queues)) >= DENSE_BATCH

    def _invert(self, soundings: list[Result], run: Subscription) -> list[bytes]:
        """A job gets a second process, as the first may have died of something else."""
        try:
            return self._ask_worker(soundings, run)
        except WorkerError:
            with self._change:
                if self._change.wait_for(lambda: self._closed, RESTART_S):
                    raise
            return self._ask_worker(soundings, run)

    def _ask_worker(self, soundings: list[Result], run: Subscription) -> list[bytes]:
        worker = self._running_worker()
        deadline = threading.Timer(JOB_S, worker.kill)
        deadline.start()
        try:
            return worker.invert(soundings, run.settings, run.adapter)
        except WorkerError:
            self._drop_worker()
            raise
        finally:
            deadline.cancel()

    def _running_worker(self) -> Worker:
        self._worker = self._worker or Worker()
        return self._worker

    def _drop_worker(self) -> None:
        with self._change:
            worker, self._worker = self._worker, None
        if worker:
            worker.close()
