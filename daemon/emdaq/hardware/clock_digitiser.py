"""The time base of a system that has no digitiser."""

import time

import numpy as np

from emdaq_drivers.roles import Digitiser, Identity
from emdaq_dsp.settings import Settings
from emdaq_dsp.stream import Block, StreamFormat

FORMAT = StreamFormat.uniform(rate_hz=1000.0, channel_count=0)
BLOCK_S = 0.1


class ClockDigitiser(Digitiser):
    """Counts the station's milliseconds as samples with no channels, so that events have an index."""

    Config = Settings

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        self._started_s, self._end = time.monotonic(), 0

    def open(self) -> Identity:
        return Identity("emdaq", "station clock")

    def close(self) -> None:
        pass

    def start(self) -> StreamFormat:
        self._started_s, self._end = time.monotonic(), 0
        return FORMAT

    def read(self) -> Block:
        time.sleep(BLOCK_S)
        start, self._end = self._end, self.now() - 1
        return Block(start, np.empty((self._end - start, 0), np.int16), FORMAT)

    def now(self) -> int:
        return int((time.monotonic() - self._started_s) * FORMAT.rate_hz) + 1

    def stop(self) -> None:
        pass
