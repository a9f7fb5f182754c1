"""Running coroutines side by side, and trying again."""

import asyncio
import math
import time
from collections.abc import Coroutine
from typing import Any


async def first_to_end(*coroutines: Coroutine[Any, Any, object]) -> None:
    """Run until one returns or raises; then cancel the others and wait for their clean-up.

    Unlike a TaskGroup, this raises the first error itself, not a group.
    """
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome


class Backoff:
    """Spaces out the tries at something that keeps failing.

    Waits twice as long after each try. Success, or a long quiet spell, starts it afresh.
    """

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self._delay_s = 0.0
        self._tried_at = -math.inf

    def due(self) -> bool:
        return time.monotonic() >= self._tried_at + self._delay_s

    def tried(self) -> None:
        """For a caller that polls `due`, and cannot tell whether a try has lasted."""
        if time.monotonic() - self._tried_at >= 2 * self._longest_s:
            self.succeeded()
        self._double()
        self._tried_at = time.monotonic()

    async def wait(self) -> None:
        """After a try that has failed, however long it took."""
        self._double()
        await asyncio.sleep(self._delay_s)

    def succeeded(self) -> None:
        self._delay_s = 0.0

    def _double(self) -> None:
        self._delay_s = min(2 * self._delay_s, self._longest_s) or self._first_s
