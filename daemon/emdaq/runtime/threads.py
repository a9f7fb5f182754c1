"""Threads for work that may block for ever. They are daemon threads, so none can hold up the exit."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Answer = TypeVar("Answer")


def start_thread(name: str, work: Callable[[], Answer]) -> Future[Answer]:
    future: Future[Answer] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future


class ThreadPerCall(ThreadPoolExecutor):
    """An event loop's executor. In a pool, calls that wait for a stalled disk would use up every thread."""

    def submit(self, work: Callable[..., Answer], /, *arguments: Any, **keywords: Any) -> Future[Answer]:
        return start_thread("blocking-call", lambda: work(*arguments, **keywords))


def call_in_loop(loop: asyncio.AbstractEventLoop, callback: Callable[..., object], *arguments: Any) -> None:
    """From any thread, also one that has outlived the loop."""
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(callback, *arguments)


async def done_within(future: Future[None], limit_s: float | None) -> bool:
    """Wait for another thread's answer, and raise its error. False if it is not done in time."""
    waiting = asyncio.wrap_future(future)
    try:
        if done := (await asyncio.wait([waiting], timeout=limit_s))[0]:
            waiting.result()
        return bool(done)
    finally:
        waiting.cancel()
