"""The recent samples of a stream, for processors that work on stretches rather than on blocks."""

import bisect
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.stream import Block


class History:
    """A buffer of the latest blocks of a stream, read by sample index."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._ends: list[int] = []
        self.end = 0

    def add(self, block: Block) -> None:
        self.end = block.end
        self._blocks.append(block)
        self._ends.append(self.end)

    def forget_before(self, index: int) -> None:
        count = bisect.bisect(self._ends, index)
        del self._blocks[:count], self._ends[:count]

    def first_from(self, index: int) -> int:
        """The first sample that is held at or after this index, or else the end."""
        at = bisect.bisect(self._ends, index)
        return max(index, self._blocks[at].start) if at < len(self._blocks) else self.end

    def values(
        self, column: int, first: int, end: int, dtype: type[np.floating[Any]] = np.float64
    ) -> NDArray[Any]:
        """One channel's values, with NaN where samples were lost."""
        values = np.empty(end - first, dtype)
        filled = 0
        for block in self._between(first, end):
            low, high = max(first, block.start), min(end, block.end)
            values[filled : low - first] = np.nan
            filled = high - first
            own = values[low - first : filled]
            own[:] = block.samples[low - block.start : high - block.start, column]
            own *= block.format.scale[column]
        values[filled:] = np.nan
        return values

    def full_scale(self, column: int, first: int, end: int) -> float:
        """The lowest in force in this stretch; infinite where unknown."""
        known = {block.format.full_scale[column] for block in self._between(first, end)}
        return min((abs(value) for value in known if value is not None), default=np.inf)

    def _between(self, first: int, end: int) -> Iterator[Block]:
        for at in range(bisect.bisect(self._ends, first), len(self._blocks) if first < end else 0):
            if self._blocks[at].start >= end:
                return
            yield self._blocks[at]
