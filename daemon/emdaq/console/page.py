"""The conversation with one open page.

The page asks for each update, so a slow one gets fewer, and a frozen one stops renewing the lease.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Coroutine
from typing import Any, Literal

from aiohttp import WSMsgType, web
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from emdaq.console.feed import Feed
from emdaq.console.store import Mark, Record
from emdaq.protocol.messages import State, Verb
from emdaq.protocol.states import ALLOWED

UPDATE_INTERVAL_S = 0.2
RENEW_INTERVAL_S = 2.0
MONITOR_INTERVAL_S = 4.0
VIEW_ONLY = "this page is view-only; open the address that emdaq printed, with its token"


class UpdateRequest(BaseModel):
    """A page asks for what has changed."""

    kind: Literal["ask"]
    token: str = ""
    system: str | None = None
    monitor: bool = False


class CommandRequest(BaseModel):
    """A page asks that a command be sent."""

    kind: Literal["order"]
    token: str = ""
    id: int
    system: str = ""
    command: Verb
    fields: dict[Literal["name", "site", "preset", "text"], str] = Field(default_factory=dict)


_MESSAGE: TypeAdapter[UpdateRequest | CommandRequest] = TypeAdapter(UpdateRequest | CommandRequest)


class Page:
    """Serves one open page over its WebSocket."""

    def __init__(self, socket: web.WebSocketResponse, feed: Feed, token: str, tasks: set[asyncio.Task[None]]):
        """`tasks` outlive the page: closing it must not take back an emergency stop."""
        self._socket = socket
        self._feed = feed
        self._token = token
        self._tasks = tasks
        self._asking: UpdateRequest | None = None
        self._survey_number: int | None = None
        self._marks: dict[str, Mark] = {}
        self._previews_sent: dict[str, float] = {}
        self._due_at: dict[tuple[str, Verb], float] = {}

    async def serve_page(self) -> None:
        async for message in self._socket:
            if message.type is not WSMsgType.TEXT:
                return
            try:
                request = _MESSAGE.validate_json(message.data)
            except ValidationError:
                return
            in_control = secrets.compare_digest(request.token.encode(), self._token.encode())
            if isinstance(request, CommandRequest):
                self._begin(self._pass_on(request, in_control))
                continue
            if in_control and not self._feed.problem:
                self._attend(request)
            waiting, self._asking = self._asking, request
            if waiting is None:
                self._begin(self._update(in_control))

    def _begin(self, work: Coroutine[Any, Any, Any]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _send(self, message: Record) -> None:
        with contextlib.suppress(ConnectionError):
            await self._socket.send_json(message)

    async def _pass_on(self, order: CommandRequest, in_control: bool) -> None:
        systems = self._feed.systems if order.command == "estop" else [order.system]
        if not in_control:
            errors = [VIEW_ONLY]
        else:
            fields = {str(key): value for key, value in order.fields.items()}
            commands = (self._feed.command(system, order.command, fields) for system in systems or [""])
            outcomes = zip(systems or ["station"], await asyncio.gather(*commands), strict=True)
            errors = [f"{system}: {error}" for system, error in outcomes if error]
        await self._send({"kind": "reply", "id": order.id, "errors": errors})

    def _attend(self, asking: UpdateRequest) -> None:
        for system, state in self._feed.states.items():
            if state.lease_s and state.state is State.RUNNING:
                self._repeat(system, "renew", min(RENEW_INTERVAL_S, state.lease_s / 4))
            if asking.monitor and system == asking.system and state.state in (State.IDLE, State.ARMED):
                self._repeat(system, "monitor", MONITOR_INTERVAL_S)

    def _repeat(self, system: str, verb: Verb, interval_s: float) -> None:
        if (now := time.monotonic()) >= self._due_at.get((system, verb), now):
            self._due_at[system, verb] = now + interval_s
            self._begin(self._feed.command(system, verb, {}))

    async def _update(self, in_control: bool) -> None:
        await asyncio.sleep(UPDATE_INTERVAL_S)
        asking, self._asking, feed = self._asking, None, self._feed
        assert asking is not None
        states = {name: feed.states[name] for name in feed.systems if name in feed.states}
        await self._send(
            {
                "kind": "update",
                "in_control": in_control,
                "station": feed.station,
                "problem": feed.problem,
                "status": feed.status and feed.status.model_dump(mode="json"),
                "states": {
                    name: state.model_dump(mode="json") | {"allowed": ALLOWED[state.state]}
                    for name, state in states.items()
                },
                "measured": self._changes(asking),
            }
        )

    def _changes(self, asking: UpdateRequest) -> Record | None:
        if (measured := self._feed.measured.get(asking.system or "")) is None:
            return None
        if afresh := measured.survey.number != self._survey_number:
            self._survey_number, self._marks, self._previews_sent = measured.survey.number, {}, {}
        previews = {}
        for kind, (heard_at, preview) in measured.previews.items():
            if self._previews_sent.get(kind) != heard_at:
                self._previews_sent[kind] = heard_at
                previews[kind] = preview | {"age_s": time.monotonic() - heard_at}
        caches = measured.survey.changes(self._marks)
        return {"system": asking.system, "afresh": afresh, "caches": caches, "previews": previews}
