"""A client of a running daemon."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta

import aiomqtt
from pydantic import ValidationError

from emdaq.formats.toml import validated
from emdaq.mqtt.address import BrokerAddress
from emdaq.protocol.messages import Command, Reply, Status, SystemState, Verb

REPLY_TIMEOUT_S = 20.0

SystemKey = tuple[str, str]
"""Station and system."""


class Remote:
    """Knows the retained status and states of every station on the broker, and sends commands."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self.statuses: dict[str, Status] = {}
        self.states: dict[SystemKey, SystemState] = {}
        self._client = client
        self._status_heard_at: dict[str, float] = {}
        self._replies: dict[str, Reply | None] = {}
        self._changed = asyncio.Condition()
        self._lost: aiomqtt.MqttError | None = None

    async def until(self, condition: Callable[[], object]) -> None:
        async with self._changed:
            await self._changed.wait_for(lambda: self._lost or condition())
        if self._lost:
            raise self._lost

    async def command(self, key: SystemKey, verb: Verb, **fields: str) -> Reply:
        """Raises InputError for unsuitable fields, and TimeoutError if no reply comes."""
        expires_utc = self._station_time(key[0]) + timedelta(seconds=REPLY_TIMEOUT_S)
        command = validated(
            Command, {"id": uuid.uuid4().hex, "command": verb, "expires_utc": expires_utc, **fields}, verb
        )
        self._replies[command.id] = None
        try:
            async with asyncio.timeout(REPLY_TIMEOUT_S):
                await self._client.publish(
                    "emdaq/{}/{}/command".format(*key), command.model_dump_json(), qos=1
                )
                await self.until(lambda: self._replies[command.id])
        finally:
            reply = self._replies.pop(command.id)
        assert reply is not None
        return reply

    def _station_time(self, station: str) -> datetime:
        """By its own clock, which may be years out. A retained status makes this a few seconds early."""
        status = self.statuses.get(station)
        if status is None or status.time_utc is None:
            return datetime.now(UTC)
        return status.time_utc + timedelta(seconds=time.monotonic() - self._status_heard_at[station])

    async def listen(self) -> None:
        try:
            async for message in self._client.messages:
                with contextlib.suppress(ValidationError):  # anyone may publish under these topics
                    self._take(message.topic.value.split("/"), message.payload)
                async with self._changed:
                    self._changed.notify_all()
        except aiomqtt.MqttError as error:
            self._lost = error
            async with self._changed:
                self._changed.notify_all()

    def _take(self, topic: list[str], payload: bytes) -> None:
        match topic:
            case ["emdaq", station, "status"]:
                self.statuses[station] = Status.model_validate_json(payload)
                self._status_heard_at[station] = time.monotonic()
            case ["emdaq", station, system, "state"]:
                self.states[station, system] = SystemState.model_validate_json(payload)
            case ["emdaq", _, _, "reply"]:
                reply = Reply.model_validate_json(payload)
                if reply.id in self._replies:
                    self._replies[reply.id] = reply


@contextlib.asynccontextmanager
async def connect(address: BrokerAddress) -> AsyncIterator[Remote]:
    async with address.client() as client:
        remote = Remote(client)
        await client.subscribe([("emdaq/+/status", 1), ("emdaq/+/+/state", 1), ("emdaq/+/+/reply", 1)])
        listening = asyncio.create_task(remote.listen())
        try:
            yield remote
        finally:
            listening.cancel()
            await asyncio.wait([listening])
