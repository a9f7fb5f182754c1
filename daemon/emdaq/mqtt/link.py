"""The daemon's connection to its broker. Nothing else waits for it."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable

import aiomqtt

from emdaq.mqtt.access import AccessError
from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.messages import Status
from emdaq.mqtt.outbox import Outbox
from emdaq.tasks import Backoff, first_to_end
from emdaq_dsp.messages import Message

log = logging.getLogger(__name__)

FLUSH_S = 3.0
RESULT_TIMEOUT_S = 60.0  # a slow line is not a dead one, which the keep-alive finds
MAX_WAITING = 1000
LEISURE_S = 0.01

OnCommand = Callable[[str, bytes, bool], None]
"""Takes the system's name, the payload, and whether the broker had retained it."""


class Link:
    """Topics are given without the leading `emdaq/<station>/`."""

    def __init__(self, address: BrokerAddress, station: str, outbox: Outbox) -> None:
        self.address = address
        self.outbox = outbox
        self.connected = asyncio.Event()
        self._prefix = f"emdaq/{station}/"
        self._retained: dict[str, Message] = {}
        self._waiting: deque[tuple[str, Message, bool]] = deque(maxlen=MAX_WAITING)
        self._previews: dict[str, Message] = {}
        self._news = asyncio.Event()
        self._idle = asyncio.Event()

    def retain(self, topic: str, message: Message) -> None:
        self._retained[topic] = message
        self.send(topic, message, retain=True)

    def send(self, topic: str, message: Message, *, retain: bool = False) -> None:
        self._waiting.append((topic, message, retain))
        self._idle.clear()
        self._news.set()

    async def send_at_leisure(self, topic: str, message: Message) -> None:
        """Once nothing else waits, so that states and replies are held up by one such message at most."""
        while self._waiting or not self.connected.is_set():  # noqa: ASYNC110
            await asyncio.sleep(LEISURE_S)
        self.send(topic, message)

    def preview(self, topic: str, message: Message) -> None:
        """Only the newest on each topic is kept."""
        self._previews[topic] = message
        self._news.set()

    async def flush(self) -> None:
        """Give what is waiting a short time to go out."""
        if self.connected.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_S):
                    await self.outbox.empty.wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_S):
                    await self._idle.wait()

    async def keep_up(self, on_command: OnCommand) -> None:
        will = aiomqtt.Will(f"{self._prefix}status", Status(online=False).model_dump_json(), 1, retain=True)
        retry, complaint = Backoff(0.1, 5.0), None
        while True:
            try:
                async with self.address.client(will) as client:
                    await client.subscribe(f"{self._prefix}+/command", qos=1)
                    if complaint:
                        log.info("connected to %s", self.address)
                    complaint = None
                    retry.succeeded()
                    await self._converse(client, on_command)
            except aiomqtt.MqttError as error:
                refused = isinstance(error, AccessError)
                cause = str(error) if refused else f"no broker at {self.address}"
                if cause != complaint:
                    log.warning("%s%s; results wait on disk", cause, "" if refused else f" ({error})")
                complaint = cause
            finally:
                self.connected.clear()
            await retry.wait()

    async def _converse(self, client: aiomqtt.Client, on_command: OnCommand) -> None:
        # States that queued up meanwhile are stale, and a restarted broker has forgotten the current ones.
        replies = [entry for entry in self._waiting if not entry[2]]
        self._waiting.clear()
        self._waiting.extend(
            [*((topic, message, True) for topic, message in self._retained.items()), *replies]
        )
        self.connected.set()
        await first_to_end(
            self._hear(client, on_command),
            self._speak(client),
            self.outbox.deliver(
                lambda topic, data: client.publish(topic, data, qos=1, timeout=RESULT_TIMEOUT_S)
            ),
        )

    async def _hear(self, client: aiomqtt.Client, on_command: OnCommand) -> None:
        async for message in client.messages:
            if message.topic.matches(f"{self._prefix}+/command"):  # the embedded broker also sends others
                on_command(message.topic.value.split("/")[2], message.payload, message.retain)

    async def _speak(self, client: aiomqtt.Client) -> None:
        while True:
            self._news.clear()
            if self._waiting:
                topic, message, retain = self._waiting.popleft()
                try:
                    await client.publish(self._prefix + topic, message.model_dump_json(), 1, retain)
                except BaseException:
                    self._waiting.appendleft((topic, message, retain))  # for the next connection
                    raise
            elif self._previews:
                topic = next(iter(self._previews))
                await client.publish(self._prefix + topic, self._previews.pop(topic).model_dump_json())
            else:
                self._idle.set()
                await self._news.wait()
