"""Where jobs are inverted: on this machine's cores, or on a Dask cluster."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from emdaq_dsp.errors import InputError

Job = TypeVar("Job")
Answer = TypeVar("Answer")

JOBS_PER_WORKER = 3
CONNECT_S = 10
WORKERS_S = 60


def in_order(work: Callable[[Job], Answer], jobs: Iterable[Job], scheduler: str | None) -> Iterator[Answer]:
    """Only a few jobs for each worker are read ahead, so memory does not grow with the campaign."""
    if scheduler:
        yield from _on_cluster(work, jobs, scheduler)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, 2))
    jobs = itertools.chain(first, jobs)
    if len(first) < 2 or cores == 1:
        with threadpool_limits(1):
            yield from map(work, jobs)
        return
    cores = min(cores, 61)  # the most that Windows can wait for
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        yield from _read_ahead(lambda job: pool.submit(_on_one_thread, work, job), jobs, lambda: cores)
    except BrokenExecutor:
        raise InputError("a worker process was killed, perhaps for lack of memory; run it again") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _read_ahead(
    submit: Callable[[Job], Any], jobs: Iterable[Job], workers: Callable[[], int]
) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    for job in jobs:
        waiting.append(submit(job))
        if len(waiting) >= JOBS_PER_WORKER * workers():
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def _on_one_thread(work: Callable[[Job], Answer], job: Job) -> Answer:
    with threadpool_limits(1):
        return work(job)


def _prepare_worker() -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=end_with_parent, daemon=True).start()


def _on_cluster(work: Callable[[Job], Answer], jobs: Iterable[Job], scheduler: str) -> Iterator[Answer]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install emdaq[dask] here and on the workers") from None
    with contextlib.ExitStack() as stack:
        try:
            client = stack.enter_context(
                distributed.Client(scheduler, timeout=CONNECT_S, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: {error}; give a running scheduler, as tcp://HOST:PORT"
            ) from None
        try:
            client.wait_for_workers(1, WORKERS_S)
        except TimeoutError:
            raise InputError(
                f"--scheduler {scheduler}: it has no workers; start some with `dask worker`"
            ) from None
        yield from _read_ahead(
            lambda job: client.submit(_on_one_thread, work, job, pure=False),
            jobs,
            lambda: max(sum(client.nthreads().values()), 1),
        )
