"""Sees that a run's samples keep reaching the disk, and that its end waits for nothing that is stuck."""

import asyncio
import time
from collections.abc import Callable

from emdaq.acquisition.pipeline import Acquisition
from emdaq.runtime.background_writer import DiskStalled
from emdaq_drivers.roles import DeviceError

CHECK_INTERVAL_S = 0.25
WARN_AFTER_S = 2.0
HUNG_READ_S = 5.0
SILENCE_S = 10.0
"""For a digitiser whose `read` returns, but gives nothing."""
BEYOND_TIMEOUT_S = 2.0
"""The driver's own time-out gives a better message, so it comes first."""
DISK_STALL_S = 10.0
SLOW_BLOCKS = 3


async def watch(acquisition: Acquisition) -> None:
    """Never returns. Raises DeviceError or DiskStalled when the samples have stopped for too long."""
    while True:
        await asyncio.sleep(CHECK_INTERVAL_S)
        if error := _disk_error(acquisition) or _hung_read(acquisition) or _silence(acquisition):
            raise error


async def keep_warning(acquisition: Acquisition, warn: Callable[[str | None], None]) -> None:
    """Never returns. Says why, whenever no samples are reaching the disk."""
    while True:
        await asyncio.sleep(CHECK_INTERVAL_S)
        warn(_warning(acquisition))


async def stop_reading(acquisition: Acquisition) -> DeviceError | None:
    """Gives an error if the digitiser's `read` did not return."""
    acquisition.stop_reading()
    reading = asyncio.wrap_future(acquisition.reading)
    while not (await asyncio.wait([reading], timeout=CHECK_INTERVAL_S))[0]:
        if error := _hung_read(acquisition):
            return error
    return None


async def close_files(acquisition: Acquisition) -> DiskStalled | None:
    """Gives an error if the disk has stalled. The threads then stay, and finish if it comes back."""
    acquisition.close()
    writing = [asyncio.wrap_future(thread) for thread in acquisition.writing]
    while (await asyncio.wait(writing, timeout=CHECK_INTERVAL_S))[1]:
        if error := _disk_error(acquisition):
            return error
    return None


def _since(instant_s: float | None) -> float:
    return 0.0 if instant_s is None else time.monotonic() - instant_s


def _disk_error(acquisition: Acquisition) -> DiskStalled | None:
    files = acquisition.files
    return DiskStalled(files.folder.parent, DISK_STALL_S) if files.stalled_s > DISK_STALL_S else None


def _limit_s(acquisition: Acquisition, least_s: float) -> float:
    own_s = acquisition.digitiser.timeout_s + BEYOND_TIMEOUT_S
    return max(least_s, own_s, SLOW_BLOCKS * acquisition.block_length_s)


def _hung_read(acquisition: Acquisition) -> DeviceError | None:
    if _since(acquisition.read_since_s) <= _limit_s(acquisition, HUNG_READ_S):
        return None
    name = acquisition.digitiser.name
    return DeviceError(f"{name}: its driver's `read` did not return; check the device and its cable")


def _silence(acquisition: Acquisition) -> DeviceError | None:
    digitiser, limit_s = acquisition.digitiser, _limit_s(acquisition, SILENCE_S)
    if digitiser.driver.bursts or _since(acquisition.asking_since_s) <= limit_s:  # a burst awaits its trigger
        return None
    return DeviceError(f"{digitiser.name} gave no samples for {limit_s:.0f} s; check its cable and power")


def _warning(acquisition: Acquisition) -> str | None:
    if acquisition.files.stalled_s > WARN_AFTER_S:
        return "the disk has stalled, so new samples are only in memory; check the disk"
    if _since(acquisition.last_block_s) <= WARN_AFTER_S + SLOW_BLOCKS * acquisition.block_length_s:
        return None
    if acquisition.reading.done():
        return "the run is ending, so no samples are recorded any more"
    if acquisition.asking_since_s is None:
        return "no samples are being read, as the disk or the processing is behind"
    return f"{acquisition.digitiser.name} gives no samples, so nothing is being recorded"
