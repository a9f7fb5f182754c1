"""Puts each sensor's measurement on a run's sample index."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from emdaq.acquisition.pipeline import Acquisition
from emdaq.hardware.driver_contract import read_now
from emdaq_drivers.roles import Measurement
from emdaq_dsp.stream import Event

MAX_WAITING = 1000
CLOCK_READINGS = 32


class MeasurementTimer:
    """Interpolates the index of each arrival between readings of the digitiser's clock.

    So the time that a measurement spends in queues does not count, however fast that clock runs.
    """

    def __init__(self, acquisition: Acquisition, warn: Callable[[str], None]) -> None:
        self._acquisition = acquisition
        self._warn = warn
        self._waiting: asyncio.Queue[tuple[str, Measurement, float]] = asyncio.Queue(MAX_WAITING)

    def add(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        try:
            self._waiting.put_nowait((sensor, measurement, arrived_s))
        except asyncio.QueueFull:
            self._warn(f"measurements of {sensor} were lost, as the digitiser was too slow to time them")

    async def keep_recording(self) -> None:
        """Never returns."""
        digitiser, rate_hz = self._acquisition.digitiser, self._acquisition.stream.rate_hz
        clock: deque[tuple[float, int]] = deque(maxlen=CLOCK_READINGS)
        while True:
            waiting = [await self._waiting.get()]
            waiting += [self._waiting.get_nowait() for _ in range(self._waiting.qsize())]
            clock.append(await digitiser.call(lambda driver: (time.monotonic(), read_now(driver, rate_hz))))
            asked_s, indices = np.array(clock).T
            for sensor, measurement, arrived_s in waiting:
                # `now` names the next sample, which is half an interval late on average.
                index = max(round(float(np.interp(arrived_s, asked_s, indices)) - 0.5), 0)
                self._acquisition.note(
                    Event(measurement.kind, index, {**measurement.values, "sensor": sensor})
                )
