"""The broker for a laptop that has none."""

import asyncio
import contextlib
import logging
import socket
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any

from amqtt.broker import Broker

from emdaq.mqtt.address import LOOPBACK, BrokerAddress
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

PARTING_S = 1.0
MAX_FLAGGED = 10_000


def free_port(wanted: int = 0) -> int | None:
    """`wanted` if it can be listened on, any free port for 0, or else None."""
    with socket.socket() as probe:
        if sys.platform != "win32":  # there it would allow sharing a port that is in use
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, wanted))
        except OSError:
            return None
        return int(probe.getsockname()[1])


class _Broker(Broker):  # type: ignore[misc]
    """Notes which commands came with the retain flag, as MQTT 3.1.1 does not tell their receiver."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._flagged: deque[tuple[str, int]] = deque(maxlen=MAX_FLAGGED)

    async def retain_message(
        self, source_session: Any, topic_name: str, data: Any, qos: int | None = None
    ) -> None:
        if topic_name.endswith("/command"):
            self._flagged.append((topic_name, hash(bytes(data or b""))))
        await super().retain_message(source_session, topic_name, data, qos)

    def was_retained(self, topic: str, payload: bytes) -> bool:
        if flagged := (key := (topic, hash(bytes(payload)))) in self._flagged:
            self._flagged.remove(key)
        return flagged


@contextlib.asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[Callable[[str, bytes], bool]]:
    """Gives a function that says whether a command that has arrived was published with the retain flag."""
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    # The listener is ours: amqtt's own leaves sockets open when their clients vanish.
    broker = _Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(broker.stream_connected(reader, writer, "default"))
        clients[task] = writer
        task.add_done_callback(part)

    def part(task: asyncio.Task[None]) -> None:
        clients.pop(task).transport.abort()
        if not task.cancelled() and task.exception():
            log.debug("a client left badly: %r", task.exception())

    await broker.start()
    try:
        try:
            server = await asyncio.start_server(accept, LOOPBACK, port)
        except OSError:
            raise InputError(
                f"the embedded broker cannot start, as port {port} is taken. If a broker is running there, "
                f'put broker = "{BrokerAddress(LOOPBACK, port)}" under [mqtt] in the station file; '
                "otherwise set embedded_port to a free port"
            ) from None
        with contextlib.closing(server):
            yield broker.was_retained
    finally:
        for writer in clients.values():
            writer.close()
        if clients:
            await asyncio.wait(clients, timeout=PARTING_S)
        await broker.shutdown()
