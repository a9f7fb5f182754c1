"""One daemon to a station name. Each daemon watches its own `status` topic for another's messages."""

import asyncio
import contextlib
import hashlib
import socket
import time
import uuid
from datetime import UTC, datetime
from pathlib import Path

from pydantic import ValidationError

from emdaq.protocol.messages import Status
from emdaq_dsp.errors import InputError

STATUS_INTERVAL_S = 5.0
LISTEN_S = STATUS_INTERVAL_S + 1.5


class NameTaken(InputError):
    """An older daemon is running under this station's name."""

    def __init__(self, station: str) -> None:
        super().__init__(
            f"another daemon is running as station '{station}' on this broker; stop it, or give this "
            "station another name"
        )


class Presence:
    """Tells this daemon's own status messages from those of another daemon."""

    def __init__(self, station: str, data_dir: Path) -> None:
        place = f"{socket.gethostname()} {data_dir.absolute()}".encode(errors="replace")
        self._place = hashlib.sha256(place).hexdigest()[:8]
        self.instance = f"{self._place}-{uuid.uuid4().hex[:8]}"
        self._station = station
        self._started_s = time.monotonic()
        self._may_be_taken = False
        self._last_of_place: Status | None = None
        self._given_up = asyncio.Event()

    @property
    def uptime_s(self) -> float:
        return round(time.monotonic() - self._started_s, 3)

    def refreshed(self, status: Status) -> Status:
        """With the time, and the fields by which daemons know each other."""
        own = {"time_utc": datetime.now(UTC), "instance": self.instance, "uptime_s": self.uptime_s}
        return status.model_copy(update=own)

    def hear(self, payload: bytes, stored: bool) -> bool:
        """Whether someone has overwritten our status. Raises NameTaken if an older daemon has.

        A message that the broker had `stored` may be a dead daemon's, so it is only a suspicion.
        """
        try:
            status = Status.model_validate_json(payload)
        except ValidationError:
            return not stored
        if status.instance == self.instance:
            return not (status.online or stored)  # the last will of a connection that we have replaced
        if not status.online:
            self._given_up.set()
        elif stored:
            # Our own place's is our predecessor's, as we hold the lock of its data directory.
            self._may_be_taken = not (status.instance or "").startswith(self._place)
        elif self._may_be_an_echo(status):
            pass
        elif status.uptime_s is None or (status.uptime_s, status.instance or "") > (
            self.uptime_s,
            self.instance,
        ):
            raise NameTaken(self._station)
        return not stored

    def _may_be_an_echo(self, status: Status) -> bool:
        """Of our predecessor. A daemon on a cloned computer has our place too, but its uptime goes on."""
        if not (status.instance and status.instance.startswith(self._place)):
            return False
        earlier, self._last_of_place = self._last_of_place, status
        return not (earlier and earlier.instance == status.instance and earlier.uptime_s != status.uptime_s)

    async def wait_while_in_doubt(self) -> None:
        """Long enough for a daemon that is alive to publish its status."""
        if self._may_be_taken:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LISTEN_S):
                    await self._given_up.wait()
