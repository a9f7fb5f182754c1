"""The daemon's connections to its broker. Nothing else waits for them."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from emdaq.mqtt.access import AccessError
from emdaq.mqtt.address import BrokerAddress, Unreachable
from emdaq.mqtt.outbox import Outbox
from emdaq.mqtt.presence import Presence
from emdaq.protocol.messages import Status
from emdaq.runtime.tasks import Backoff, first_to_end
from emdaq_dsp.messages import Message

log = logging.getLogger(__name__)

FLUSH_S = 3.0
RESULT_TIMEOUT_S = 60.0  # a slow line is not a dead one, which the keep-alive finds
MAX_WAITING_STATES = 1000
MAX_WAITING_REPLIES = 100_000
BATCH_MESSAGES = 20
IDLE_POLL_S = 0.01
REPUBLISH_INTERVAL_S = 0.5

OnCommand = Callable[[str, bytes, bool], None]
"""Takes the system's name, the payload, and whether it was published with the retain flag."""
WasRetained = Callable[[str, bytes], bool]
"""The embedded broker's word on a topic and payload, as MQTT 3.1.1 does not pass the flag on."""

_Outgoing = tuple[str, Message, bool]


class Link:
    """Keeps the daemon connected to its broker, and publishes its messages.

    Topics are given without the leading `emdaq/<station>/`.

    Commands come in on a connection of their own, so that none waits behind results.
    """

    def __init__(self, address: BrokerAddress, station: str, outbox: Outbox, presence: Presence) -> None:
        self.address = address
        self.outbox = outbox
        self.connected = asyncio.Event()
        self.reached = asyncio.Event()
        """Set once the first try has reached the broker, or has failed."""
        self.name_checked = asyncio.Event()
        """Set once that try has also found no other daemon under this name."""
        self._presence = presence
        self._prefix = f"emdaq/{station}/"
        self._retained: dict[str, Message] = {}
        self._urgent: deque[_Outgoing] = deque()
        self._waiting: deque[_Outgoing] = deque(maxlen=MAX_WAITING_REPLIES)
        self._previews: dict[str, Message] = {}
        self._wakeup = asyncio.Event()
        self._idle = asyncio.Event()
        self._overwritten = asyncio.Event()
        self._told_of_version = False

    def retain(self, topic: str, message: Message) -> None:
        self._retained[topic] = message
        self._urgent.append((topic, message, True))
        if len(self._urgent) > MAX_WAITING_STATES:
            self._queue_retained()
        self._wake()

    def send(self, topic: str, message: Message, *, urgent: bool = False) -> None:
        """States, and what is `urgent`, go ahead of all else."""
        ahead = urgent and len(self._urgent) < MAX_WAITING_STATES // 2
        (self._urgent if ahead else self._waiting).append((topic, message, False))
        self._wake()

    async def send_when_idle(self, topic: str, message: Message) -> None:
        """Once nothing else waits, so that states and replies are held up by one such message at most."""
        while self._urgent or self._waiting or not self.connected.is_set():  # noqa: ASYNC110
            await asyncio.sleep(IDLE_POLL_S)
        self.send(topic, message)

    def preview(self, topic: str, message: Message) -> None:
        """Only the newest on each topic is kept."""
        self._previews[topic] = message
        self._wakeup.set()

    async def flush(self) -> None:
        """Give what is waiting a short time to go out."""
        if self.connected.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_S):
                    await self.outbox.empty.wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_S):
                    await self._idle.wait()

    async def stay_connected(self, on_command: OnCommand, was_retained: WasRetained | None) -> None:
        """Never returns. Raises NameTaken if an older daemon has this station's name."""
        retry, last_problem = Backoff(0.1, 5.0), None

        def take(message: aiomqtt.Message) -> None:
            topic, payload, retained = message.topic.value, message.payload, bool(message.retain)
            if message.topic.matches(f"{self._prefix}+/command"):  # the embedded broker also sends others
                flagged = bool(was_retained and was_retained(topic, payload))
                on_command(topic.split("/")[2], payload, flagged or retained)
            elif topic == f"{self._prefix}status" and self._presence.hear(payload, retained):
                self._overwritten.set()

        def on_connected() -> None:
            nonlocal last_problem
            if last_problem:
                log.info("connected to %s", self.address)
            last_problem = None
            retry.succeeded()

        while True:
            try:
                async with self._listener(embedded=was_retained is not None) as listener:
                    await self._run_session(listener, take, on_connected)
            except aiomqtt.MqttError as error:
                refused = isinstance(error, AccessError)
                cause = str(error) if refused else f"no broker at {self.address}"
                if cause != last_problem:
                    log.warning("%s%s; results wait on disk", cause, "" if refused else f" ({error})")
                last_problem = cause
            finally:
                self.connected.clear()
            self.reached.set()
            self.name_checked.set()
            await retry.wait()

    def _wake(self) -> None:
        self._idle.clear()
        self._wakeup.set()

    def _queue_retained(self) -> None:
        """The newest of each retained message replaces all that wait. States go ahead of `online`."""
        if isinstance(status := self._retained.get("status"), Status):
            self._retained["status"] = self._presence.refreshed(status)
        replies = [entry for entry in self._urgent if not entry[2]]
        topics = sorted(self._retained, key=lambda topic: topic == "status")
        self._urgent = deque([*((topic, self._retained[topic], True) for topic in topics), *replies])

    @contextlib.asynccontextmanager
    async def _listener(self, *, embedded: bool) -> AsyncIterator[aiomqtt.Client]:
        async with contextlib.AsyncExitStack() as stack:
            client = None if embedded else await self._try_version_5(stack)
            if client:
                options = SubscribeOptions(qos=1, retainAsPublished=True)
                await client.subscribe(f"{self._prefix}status", qos=1)
                await client.subscribe(f"{self._prefix}+/command", options=options)
            else:
                client = await stack.enter_async_context(self.address.client())
                await client.subscribe(f"{self._prefix}status", qos=1)
                await client.subscribe(f"{self._prefix}+/command", qos=1)
                if not (embedded or self._told_of_version):
                    self._told_of_version = True
                    log.warning(
                        "%s does not speak MQTT 5, so a command that is published now with the retain flag "
                        "cannot be told from any other, and is obeyed",
                        self.address,
                    )
            yield client

    async def _try_version_5(self, stack: contextlib.AsyncExitStack) -> aiomqtt.Client | None:
        try:
            return await stack.enter_async_context(self.address.client(version=aiomqtt.ProtocolVersion.V5))
        except Unreachable:
            raise
        except aiomqtt.MqttError:  # brokers refuse a version in several ways, and some just hang up
            return None

    async def _run_session(
        self,
        listener: aiomqtt.Client,
        take: Callable[[aiomqtt.Message], None],
        on_connected: Callable[[], None],
    ) -> None:
        async def hear() -> None:
            async for message in listener.messages:
                take(message)

        for _ in range(len(listener.messages)):  # the retained status, which came with the subscription
            take(await anext(listener.messages))
        self.reached.set()
        await first_to_end(hear(), self._publish_session(on_connected))

    async def _publish_session(self, on_connected: Callable[[], None]) -> None:
        if not self.name_checked.is_set():
            await self._presence.wait_while_in_doubt()
        last_will = Status(online=False, instance=self._presence.instance).model_dump_json()
        async with self.address.client(aiomqtt.Will(f"{self._prefix}status", last_will, 1, True)) as client:
            on_connected()
            self._queue_retained()  # states that queued up meanwhile are stale, and a new broker has none
            self.name_checked.set()
            self.connected.set()
            await first_to_end(
                self._publish_queued(client),
                self._republish_when_overwritten(),
                _until_lost(client),
                self.outbox.deliver(
                    lambda topic, data: client.publish(topic, data, qos=1, timeout=RESULT_TIMEOUT_S)
                ),
            )

    async def _republish_when_overwritten(self) -> None:
        while True:
            await self._overwritten.wait()
            self._overwritten.clear()
            if isinstance(status := self._retained.get("status"), Status) and status.online:
                self._queue_retained()
                self._wake()
            await asyncio.sleep(REPUBLISH_INTERVAL_S)

    async def _publish_queued(self, client: aiomqtt.Client) -> None:
        while True:
            self._wakeup.clear()
            if self._urgent or self._waiting:
                await self._send_batch(client)
            elif self._previews:
                topic = next(iter(self._previews))
                await client.publish(self._prefix + topic, self._previews.pop(topic).model_dump_json())
            else:
                self._idle.set()
                await self._wakeup.wait()

    async def _send_batch(self, client: aiomqtt.Client) -> None:
        queue = self._urgent or self._waiting
        batch = [queue.popleft() for _ in range(min(len(queue), BATCH_MESSAGES))]
        sending = (
            client.publish(self._prefix + topic, message.model_dump_json(), 1, retain)
            for topic, message, retain in batch
        )
        try:
            for outcome in await asyncio.gather(*sending, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome
        except BaseException:  # replies are kept for the next connection
            self._waiting.extendleft(entry for entry in reversed(batch) if not entry[2])
            raise


async def _until_lost(client: aiomqtt.Client) -> None:
    async for _ in client.messages:  # it has subscribed to nothing; this raises when the connection ends
        pass
