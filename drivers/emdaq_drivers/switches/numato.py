"""Numato USB relay boards. They echo each command, answer, prompt with `>`, and never report an error."""

import contextlib
import re
import time
from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from emdaq_drivers.base.relay_box import RelayBox, SettleSeconds
from emdaq_drivers.roles import DeviceError, Identity
from emdaq_drivers.transport.links import Link, SerialLink, SerialSettings
from emdaq_dsp.bounds import Text

BAUD = 19200


class NumatoSettings(SerialSettings):
    """The serial port and the number of relays of a Numato board."""

    relay_count: Literal[8, 16, 32, 64] = 32
    board_id: Text | None = None
    """What the board answers to `id get`. Set it when there are several: their ports can swap."""
    timeout_s: float = Field(default=1.0, ge=1e-6, le=60)
    """Longest wait for a reply."""
    settle_s: SettleSeconds = 0.02


class NumatoBoard(RelayBox):
    """The driver of a Numato USB relay board."""

    Config = NumatoSettings
    config: NumatoSettings

    def __init__(self, config: NumatoSettings) -> None:
        super().__init__(config)
        self.name = config.line
        self._digits = config.relay_count // 4
        self._link: Link | None = None
        self._identity: Identity | None = None

    @property
    def relays(self) -> frozenset[int]:
        return frozenset(range(self.config.relay_count))

    def open(self) -> Identity:
        self.close()
        with self._dropping_link_on_failure():
            link, identity = self._connect(self.config.board_id)
            self._read_all(link)
        self._identity = identity
        return identity

    def close(self) -> None:
        self._identity = None
        self._disconnect()

    def closed(self) -> frozenset[int]:
        with self._dropping_link_on_failure():
            return self._read_all(self._ready_link())

    def _move(self, present: frozenset[int], wanted: frozenset[int]) -> frozenset[int]:
        with self._dropping_link_on_failure():
            link = self._ready_link()
            self._ask(link, f"relay writeall {sum(1 << relay for relay in wanted):0{self._digits}x}")
            return self._read_all(link)

    def _ready_link(self) -> Link:
        if self._identity is None:
            raise DeviceError(f"{self.name} is not open")
        with contextlib.suppress(DeviceError):
            if self._link and not self._link.read_some(0).strip():
                return self._link
        return self._connect(self._identity.serial)[0]

    def _connect(self, board_id: Text | None) -> tuple[Link, Identity]:
        """The board answers in order, so every late reply has gone by once the greeting is echoed."""
        self._disconnect()
        self._link = link = SerialLink(self.config.line, BAUD, self.config.timeout_s)
        self._ask(link, "")  # ends whatever another program, such as a modem prober, has half typed
        firmware = self._ask(link, "ver")
        found = self._ask(link, "id get")
        if board_id is not None and found != board_id:
            raise DeviceError(f"{self.name} is board '{found}', not '{board_id}'; have the ports swapped?")
        return link, Identity("Numato Lab", f"{self.config.relay_count}-relay board", found, firmware)

    def _disconnect(self) -> None:
        if self._link:
            self._link.close()
        self._link = None

    @contextlib.contextmanager
    def _dropping_link_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._disconnect()
            raise

    def _read_all(self, link: Link) -> frozenset[int]:
        reply = self._ask(link, "relay readall")
        if not re.fullmatch(f"[0-9a-fA-F]{{{self._digits}}}", reply):
            raise DeviceError(
                f"{self.name} answered {reply[:40]!r} to 'relay readall', unlike a board of "
                f"{self.config.relay_count} relays; check `port` and `relay_count`"
            )
        return frozenset(relay for relay in self.relays if int(reply, 16) >> relay & 1)

    def _ask(self, link: Link, command: str) -> str:
        """What follows the command's echo. Replies to earlier commands are passed over."""
        link.write(f"{command}\r".encode())
        deadline = time.monotonic() + self.config.timeout_s
        unfinished = b""
        while (left_s := deadline - time.monotonic()) > 0:
            *replies, unfinished = (unfinished[-1000:] + link.read_some(left_s)).split(b">")
            for reply in replies:
                text = reply.translate(None, b"\r\n").decode("ascii", "replace").strip()
                if text.lower().startswith(command):
                    return text[len(command) :].strip()
        raise DeviceError(
            f"{self.name} did not answer {command or 'the greeting'} within {self.config.timeout_s:g} s; "
            "check the cable, and that this port is a Numato relay board"
        )
