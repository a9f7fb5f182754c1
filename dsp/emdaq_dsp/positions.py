"""Gives results the position at their time, from a stream's `position` events."""

import bisect
import math
from typing import NamedTuple

from emdaq_dsp.events import POSITION
from emdaq_dsp.messages import Output, Result
from emdaq_dsp.processor import Processor
from emdaq_dsp.stream import Block, Event

MAX_FIXES = 40_000  # over an hour at 10 Hz
MAX_BRIDGE_S = 3.0
"""Fixes further apart than this are not interpolated between."""
MAX_AGE_S = 1.5


class Fix(NamedTuple):
    """A GNSS position at one time."""

    time_s: float
    latitude_deg: float
    longitude_deg: float
    elevation_m: float | None


class Track:
    """Stores recent GNSS fixes, and interpolates the position at any time."""

    def __init__(self, kept: int = MAX_FIXES) -> None:
        self._kept = kept
        self._fixes: list[Fix] = []

    def add(self, time_s: float, event: Event) -> None:
        data = event.data
        if data.get("latitude_deg") is not None:
            fix = Fix(time_s, data["latitude_deg"], data["longitude_deg"], data.get("elevation_m"))
            bisect.insort(self._fixes, fix, key=lambda fix: fix.time_s)
        if len(self._fixes) > 1.25 * self._kept:
            del self._fixes[: -self._kept]

    def at(self, time_s: float) -> Fix | None:
        """Interpolated; carried on until the next fix is due; or else the nearest if it is recent enough."""
        after = bisect.bisect(self._fixes, time_s, key=lambda fix: fix.time_s)
        near = self._fixes[max(after - 1, 0) : after + 1]
        if len(near) == 2 and near[1].time_s - near[0].time_s <= MAX_BRIDGE_S:
            return _between(near[0], near[1], time_s)
        if after == len(self._fixes) >= 2:
            earlier, last = self._fixes[-2:]
            step_s = last.time_s - earlier.time_s
            if 0 < step_s <= MAX_BRIDGE_S and time_s - last.time_s <= min(1.5 * step_s, MAX_AGE_S):
                return _between(earlier, last, time_s)
        recent = [fix for fix in near if abs(fix.time_s - time_s) <= MAX_AGE_S]
        return min(recent, key=lambda fix: abs(fix.time_s - time_s), default=None)


def _between(first: Fix, second: Fix, time_s: float) -> Fix:
    share = (time_s - first.time_s) / (second.time_s - first.time_s)
    eastward_deg = math.remainder(second.longitude_deg - first.longitude_deg, 360)  # across 180 degrees too
    elevation_m = None
    if first.elevation_m is not None and second.elevation_m is not None:
        elevation_m = first.elevation_m + share * (second.elevation_m - first.elevation_m)
    latitude_deg = first.latitude_deg + share * (second.latitude_deg - first.latitude_deg)
    return Fix(
        time_s, latitude_deg, math.remainder(first.longitude_deg + share * eastward_deg, 360), elevation_m
    )


class Located:
    """Wraps a processor, and adds a position to each result that has none."""

    def __init__(self, processor: Processor, rate_hz: float) -> None:
        self._processor = processor
        self._rate_hz = rate_hz
        self._track = Track()

    def feed(self, block: Block) -> list[Output]:
        return [self._locate(output) for output in self._processor.feed(block)]

    def mark(self, event: Event) -> list[Output]:
        if event.kind == POSITION:
            self._track.add(event.index / self._rate_hz, event)
        return [self._locate(output) for output in self._processor.mark(event)]

    def finish(self) -> list[Output]:
        return [self._locate(output) for output in self._processor.finish()]

    def _locate(self, output: Output) -> Output:
        if not isinstance(output, Result) or output.middle_s is None or output.latitude_deg is not None:
            return output
        fix = self._track.at(output.middle_s)
        if fix is None:
            return output
        return output.model_copy(update={key: at for key, at in fix._asdict().items() if key != "time_s"})
