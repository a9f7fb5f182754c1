"""Where a broker is, and how to reach it."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from emdaq.mqtt.access import Access, AccessError, places
from emdaq_dsp.errors import InputError

Answer = TypeVar("Answer")

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 1883
MAX_IN_FLIGHT = 100
_DEFAULT_PORTS = {"mqtt": DEFAULT_PORT, "mqtts": 8883}
_BAD_LOGIN = (134, 135)  # MQTT's reason codes "bad user name or password" and "not authorized"

# What the libraries log also reaches us as an exception, and is explained once.
_library_log = logging.getLogger("mqtt")
_library_log.setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class BrokerAddress:
    """A broker's host and port, with the login for it."""

    host: str = LOOPBACK
    port: int = DEFAULT_PORT
    tls: bool = False
    access: Access = field(default_factory=Access)

    @classmethod
    def parse(cls, url: str) -> "BrokerAddress":
        # The address is never quoted, as it may hold a password.
        if "@" in url:
            raise InputError(
                f"a broker's address may hold no user or password; set {places('username')} "
                f"and {places('password_file')}"
            )
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in _DEFAULT_PORTS and parts.hostname and parts.path in ("", "/"):
                parts.hostname.encode("idna")  # refuses what no resolver would take
                return cls(
                    parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme], parts.scheme == "mqtts"
                )
        raise InputError("a broker's address must look like mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def credentials(self) -> tuple[str | None, str | None, ssl.SSLContext | None]:
        """Read afresh each time, so that a mended file needs no restart. Blocks."""
        return *self.access.login(), self.access.tls_context() if self.tls else None

    @contextlib.asynccontextmanager
    async def client(
        self,
        will: aiomqtt.Will | None = None,
        version: aiomqtt.ProtocolVersion = aiomqtt.ProtocolVersion.V311,
    ) -> AsyncIterator[aiomqtt.Client]:
        """Raises MqttError; an AccessError if the cause is a password or certificate."""
        username, password, tls_context = await asyncio.to_thread(self.credentials)
        client = _Client(
            self.host,
            self.port,
            username=username,
            password=password,
            tls_context=tls_context,
            will=will,
            protocol=version,
            keepalive=10,
            timeout=5,
            max_inflight_messages=MAX_IN_FLIGHT,
            logger=_library_log,
            # Without it, each round trip waits 40 ms for a delayed acknowledgement.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(client.release)
            # aiomqtt leaks its socket if it is cancelled while connecting, so that step is seen through.
            connecting = asyncio.ensure_future(stack.enter_async_context(client))
            try:
                await asyncio.shield(connecting)
            except asyncio.CancelledError:
                await asyncio.gather(connecting, return_exceptions=True)
                raise
            except aiomqtt.MqttError as error:
                raise self._explained(error, username) from None
            yield client

    def _explained(self, error: aiomqtt.MqttError, username: str | None) -> aiomqtt.MqttError:
        cause = error.__context__
        if isinstance(error, MqttConnectError) and error.rc in _BAD_LOGIN:
            who = f"user '{username}' or its password" if username else "a client with no user name"
            return AccessError(
                f"{self} refused {who}; check {places('username')}, "
                f"and EMDAQ_MQTT_PASSWORD or {places('password_file')}"
            )
        if isinstance(cause, ssl.SSLCertVerificationError):
            return AccessError(
                f"the certificate of {self} is not trusted ({cause.verify_message}); "
                f"check {places('ca_file')}, the host's name and this computer's date"
            )
        if self.tls and (
            isinstance(error, _HungUp) or isinstance(cause, ssl.SSLError | ConnectionResetError)
        ):
            return AccessError(
                f"{self} broke off the TLS connection; check that the port speaks TLS, "
                f"and if it wants a client certificate, {places('cert_file')}"
            )
        return (
            Unreachable(str(error))
            if isinstance(cause, OSError) and not isinstance(error, _Silent)
            else error
        )


class Unreachable(aiomqtt.MqttError):
    """No connection could be made."""


class _Silent(aiomqtt.MqttError):
    pass


class _HungUp(aiomqtt.MqttError):
    pass


class _Client(aiomqtt.Client):
    """Each method mends a fault of aiomqtt 2."""

    def release(self) -> None:
        """It leaves its socket open when the broker accepts the connection and then says nothing."""
        self._client._sock_close()
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()  # or asyncio logs it as never retrieved

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        """It waits out its time-out when the broker hangs up without an answer."""
        if not self._connected.done():
            self._connected.set_exception(_HungUp("it hung up; if the port speaks TLS, write mqtts://"))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **keywords)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """It watches the socket a moment later, when that may be closed and its number another's."""

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    async def _wait_for(self, fut: Awaitable[Answer], timeout: float | None) -> Answer:  # noqa: ASYNC109
        """It uses asyncio.wait_for, which in Python 3.11 can swallow a cancellation."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise _Silent("no answer in time") from None
