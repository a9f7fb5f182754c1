"""A conversation with a Red Pitaya's SCPI server over a plain socket."""

import time

from emdaq_drivers.roles import DeviceError, Identity
from emdaq_drivers.transport.links import TcpLink
from emdaq_drivers.transport.scpi import MAX_LINE_BYTES, agrees


class RedPitayaSession:
    """A connection to a Red Pitaya's SCPI server, whose lines end in CR LF.

    The constructor connects, and checks the instrument's identity.
    """

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._link = TcpLink(host, port, timeout_s)
        self._timeout_s = timeout_s
        self.name = self._link.name
        self.in_step = True
        try:
            reply = self.query("*IDN?")
            if not reply.upper().startswith("REDPITAYA,"):
                raise DeviceError(f"{self.name} is {reply[:80]!r}, not a Red Pitaya; check the address")
        except DeviceError:
            self.close()
            raise
        self.identity = Identity(*reply.split(",")[:4])

    def close(self) -> None:
        self._link.close()

    def command(self, *commands: str) -> None:
        error = self.query("SYST:ERR:NEXT?", after=commands)
        if not agrees(error.partition(",")[0], 0):
            raise DeviceError(f"{self.name} refused {'; '.join(commands)}: {error}")

    def query(self, query: str, after: tuple[str, ...] = ()) -> str:
        return self._exchange((*after, query), b"", 0).decode("ascii", "replace").strip()

    def query_block(self, query: str, size: int) -> bytes:
        return self._exchange((query,), f"#{len(str(size))}{size}".encode(), size)

    def _exchange(self, messages: tuple[str, ...], prefix: bytes, binary_bytes: int) -> bytes:
        """The reply between its prefix and its line end, which cannot lie among its first `binary_bytes`."""
        self.in_step = False
        self._link.write("".join(f"{message}\r\n" for message in messages).encode())
        deadline = time.monotonic() + self._timeout_s
        reply = b""
        while (end := reply.find(b"\r\n", len(prefix) + binary_bytes)) < 0:
            if time.monotonic() > deadline:
                raise DeviceError(
                    f"{self.name} did not answer {messages[-1]} within {self._timeout_s:g} s; "
                    "check the cable, and that its SCPI server runs on OS 2.00 or later"
                )
            reply += self._link.read_some(deadline - time.monotonic())
            if not prefix.startswith(reply[: len(prefix)]) or len(reply) > MAX_LINE_BYTES:
                break
        if end != len(reply) - 2 or end < 0 or (prefix and end != len(prefix) + binary_bytes):
            raise DeviceError(
                f"{self.name} answered {reply[:40]!r} to {messages[-1]}; restart its SCPI server"
            )
        self.in_step = True
        return reply[len(prefix) : end]
