"""A flown loop's height, from an altimeter's events."""

from collections import deque
from statistics import fmean

from emdaq_dsp.stream import Event
from emdaq_dsp.tem.survey import Geometry

MAX_HEIGHTS = 100_000  # over an hour at 20 Hz


class LoopHeight:
    """Averages altimeter readings over a sounding, to give the height of an airborne loop."""

    def __init__(self) -> None:
        self._heights: deque[tuple[int, float]] = deque(maxlen=MAX_HEIGHTS)
        self._signals: list[range] = []

    def add(self, event: Event) -> None:
        if (height_m := event.data.get("height_m")) is not None:
            self._heights.append((event.index, height_m))

    def count(self, start: int, end: int) -> None:
        """These samples are part of the sounding's signal."""
        self._signals.append(range(start, end))

    def close(self, stated: Geometry) -> Geometry:
        """At the mean height during the sounding's signal, if any was measured. The next sounding begins."""
        signals, self._signals = self._signals, []
        heights_m = [height_m for index, height_m in self._heights if any(index in span for span in signals)]
        while signals and self._heights and self._heights[0][0] < signals[-1].stop:
            self._heights.popleft()
        if not heights_m:
            return stated
        loop_m = fmean(heights_m)
        receiver_m = max(loop_m + stated.receiver_height_m - stated.loop_height_m, 0.0)
        return stated.model_copy(update={"loop_height_m": loop_m, "receiver_height_m": receiver_m})
