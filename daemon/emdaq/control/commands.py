"""Checks each command that arrives, hands it to its system, and sees that it gets its reply."""

import asyncio
import contextlib
import json
import re
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Mapping
from datetime import UTC, datetime
from typing import Any

from emdaq.control.system import SHUTTING_DOWN, System
from emdaq.formats.toml import validated
from emdaq.hardware.driver_contract import safe_text
from emdaq.mqtt.link import Link
from emdaq.protocol.messages import HALTS, Command, Halt, Reply
from emdaq.protocol.states import Refusal
from emdaq.runtime.clock import StationClock
from emdaq_dsp.errors import InputError

MAX_COMMAND_BYTES = 16_384
MAX_PARSED_BYTES = 1 << 20
REMEMBERED_IDS = 10_000
MAX_WAITING = 10_000
"""Commands of one station that have no reply yet; halts do not count."""
FINISH_S = 1.0

# For what is not JSON: the bare word, or a command whose quotes a shell has eaten or whose end is missing.
_LOOSE_VERB = re.compile(
    r"""^\W*(\w+)\W*$|(?:^|[{,])\s*["']?command["']?\s*[:=]\s*["']?(\w+)""", re.IGNORECASE
)


class CommandDispatcher:
    """Takes a station's commands from the broker, and answers each one."""

    def __init__(self, systems: Mapping[str, System], link: Link, clock: StationClock) -> None:
        self._systems = systems
        self._link = link
        self._clock = clock
        self._replies: OrderedDict[tuple[str, str], Reply | None] = OrderedDict()
        self._tasks: set[asyncio.Task[None]] = set()

    def receive(self, system_name: str, payload: bytes, retained: bool) -> None:
        if (system := self._systems.get(system_name)) is None:
            return
        fields = _fields(payload)
        given_id = fields.get("id")
        # A forgotten retained stop would keep a system with no source from recording, and make nothing safer.
        if (verb := _halt(fields, payload)) and (system.has_source or not retained):
            self._warn_if_retained(system, verb, retained)
            text_id = safe_text(given_id)[:200] if type(given_id) in (str, int, float) else None
            return self._begin(self._answer(system, text_id, lambda: system.halt(verb)))
        if not isinstance(given_id, str) or not given_id.isprintable():
            return  # there is nobody to answer
        key = (system_name, given_id[:200])
        if key in self._replies:
            if reply := self._replies[key]:
                self._link.send(f"{system_name}/reply", reply)
            return
        self._replies[key] = None
        if len(self._replies) > REMEMBERED_IDS:
            self._replies.popitem(last=False)
        crowded = len(self._tasks) >= MAX_WAITING

        async def handle() -> None:
            if crowded:
                raise Refusal(f"{MAX_WAITING} commands are waiting already; send it again later")
            command = _checked(fields, len(payload), retained)
            self._require_unexpired(command)
            await system.handle(command, lambda: self._require_unexpired(command))

        self._begin(self._answer(system, key[1], handle, remember=True))

    async def finish(self) -> None:
        """A command that waits for a hung device is answered with a refusal."""
        if self._tasks:
            _, late = await asyncio.wait(self._tasks, timeout=FINISH_S)
            for task in late:
                task.cancel()
            await asyncio.gather(*late, return_exceptions=True)

    def _begin(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _answer(
        self,
        system: System,
        command_id: str | None,
        work: Callable[[], Coroutine[Any, Any, None]],
        *,
        remember: bool = False,
    ) -> None:
        error: str | None = SHUTTING_DOWN
        try:
            await work()
            error = None
        except (Refusal, InputError) as refusal:
            error = safe_text(refusal)
        finally:
            if command_id is not None:
                reply = Reply(id=command_id, ok=error is None, state=system.state, error=error)
                if remember and (system.name, command_id) in self._replies:
                    self._replies[system.name, command_id] = reply
                self._link.send(f"{system.name}/reply", reply, urgent=not remember)

    def _require_unexpired(self, command: Command) -> None:
        if self._clock.has_passed(command.expires_utc):
            now = datetime.now(UTC)
            raise Refusal(f"the command has expired: the station's clock says {now:%Y-%m-%dT%H:%M:%SZ}")

    @staticmethod
    def _warn_if_retained(system: System, verb: Halt, retained: bool) -> None:
        if retained:
            system.status.warn(
                f"the broker retains the command '{verb}', so it is carried out again at each connection; "
                "publish an empty retained message on the command topic to remove it"
            )


def _fields(payload: bytes) -> dict[str, object]:
    with contextlib.suppress(ValueError, RecursionError):
        if len(payload) <= MAX_PARSED_BYTES and isinstance(fields := json.loads(payload), dict):
            return fields
    return {}


def _halt(fields: dict[str, object], payload: bytes) -> Halt | None:
    """The command, if it makes things safer. Nothing else in the message matters then."""
    if fields:
        word = next((value for key, value in fields.items() if key.strip().lower() == "command"), None)
    else:
        match = _LOOSE_VERB.search(payload[:MAX_PARSED_BYTES].decode(errors="replace"))
        word = match and (match[1] or match[2])
    return next((verb for verb in HALTS if isinstance(word, str) and word.strip().lower() == verb), None)


def _checked(fields: dict[str, object], size: int, retained: bool) -> Command:
    if size > MAX_COMMAND_BYTES:
        raise Refusal(f"a command may have at most {MAX_COMMAND_BYTES} bytes")
    if retained:
        raise Refusal("retained commands are not obeyed; send it without the retain flag")
    return validated(Command, fields, "command")
