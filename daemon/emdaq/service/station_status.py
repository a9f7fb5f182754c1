"""Publishes the station's `status`: at a steady interval, and at once when something in it changes."""

import asyncio
import platform
import time

from emdaq import __version__
from emdaq.acquisition.sensors import LastFix
from emdaq.mqtt.link import Link
from emdaq.mqtt.presence import STATUS_INTERVAL_S, Presence
from emdaq.protocol.messages import Status
from emdaq.recording.disk import DiskGauge
from emdaq.recording.runs import FORMAT_VERSION
from emdaq.runtime.clock import StationClock

CHECK_INTERVAL_S = 0.5


class StationStatus:
    """Gathers the disk's, clock's and GNSS receiver's state into the `status` message."""

    def __init__(
        self,
        systems: list[str],
        link: Link,
        presence: Presence,
        clock: StationClock,
        disk: DiskGauge,
        last_fix: LastFix,
    ) -> None:
        self._systems = systems
        self._link = link
        self._presence = presence
        self._clock = clock
        self._disk = disk
        self._last_fix = last_fix

    async def keep_publishing(self) -> None:
        versions = {"emdaq": __version__, "format": str(FORMAT_VERSION), "python": platform.python_version()}
        due_s, told = 0.0, None
        while True:
            gnss = self._last_fix.gnss()
            news = (self._clock.count_steps(), self._disk.warning, gnss and gnss.fix)
            if time.monotonic() >= due_s or news != told:
                due_s, told = time.monotonic() + STATUS_INTERVAL_S, news
                status = Status(
                    online=True,
                    clock_source=self._clock.source,
                    gnss=gnss,
                    disk_free_bytes=self._disk.free_bytes,
                    disk_time_left_s=self._disk.time_left_s,
                    systems=self._systems,
                    versions=versions,
                )
                self._link.retain("status", self._presence.refreshed(status))
            await asyncio.sleep(CHECK_INTERVAL_S)

    def say_goodbye(self) -> None:
        self._link.retain("status", self._presence.refreshed(Status(online=False, systems=self._systems)))
