"""The console's picture of one station, kept up from its broker."""

import asyncio
import contextlib
import json
import logging
import time
from dataclasses import dataclass, field
from typing import Any

import aiomqtt

from emdaq.console.store import Record, Survey
from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.remote import Remote, connect
from emdaq.protocol.messages import Status, SystemState, Verb
from emdaq.protocol.views import View, Views
from emdaq.runtime.tasks import first_to_end
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

RETRY_S = 0.5
POLL_INTERVAL_S = 0.1
STRAGGLER_WAIT_S = 0.5
SILENT_AFTER_S = 12.0  # a status is due every 5 s
MAX_PREVIEW_KINDS = 16
HARDWARE_STOP = "if current may be flowing, use the hardware stop"


@dataclass
class Measured:
    """One system's survey, and its work in progress."""

    run: str | None
    survey: Survey
    previews: dict[str, tuple[float, Record]] = field(default_factory=dict)
    """By kind, with the monotonic time of arrival."""
    replay_wanted: bool = True


class Feed:
    """Follows one station on its broker, and sends it commands."""

    def __init__(self, address: BrokerAddress, station: str | None, views: Views) -> None:
        self.views = views
        self.station = station
        self.status: Status | None = None
        self.states: dict[str, SystemState] = {}
        self.measured: dict[str, Measured] = {}
        self._address = address
        self._remote: Remote | None = None
        self._problem = f"connecting to {address}"
        self._status_heard_at = 0.0

    @property
    def problem(self) -> str | None:
        """Why what is known may be out of date, and what to do."""
        if self._remote is None:
            return self._problem
        if self.status is None:
            return f"station '{self.station}' has not reported to {self._address}; start its daemon"
        if not self.status.online:
            return "the daemon is offline; start it"
        if (silent_s := time.monotonic() - self._status_heard_at) > SILENT_AFTER_S:
            return f"the daemon has been silent for {silent_s:.0f} s; check the logger and its network"
        return None

    @property
    def systems(self) -> list[str]:
        """The broker may retain the states of systems that the station no longer has."""
        return self.status.systems if self.status and self.status.systems else list(self.states)

    async def command(self, system: str, verb: Verb, fields: dict[str, str]) -> str | None:
        """Returns why it failed."""
        if self._remote is None or self.station is None:
            return f"not sent, as there is no link to the daemon; {HARDWARE_STOP}"
        if system not in self.systems:
            return f"the station has no system '{system}'"
        try:
            return (await self._remote.command((self.station, system), verb, **fields)).error
        except InputError as error:
            return str(error)
        except (TimeoutError, aiomqtt.MqttError):
            return f"the daemon did not reply; {HARDWARE_STOP}"

    async def stay_connected(self) -> None:
        while True:
            try:
                self.station = self.station or await self._only_station()
                await self._follow()
            except aiomqtt.MqttError as error:
                self._problem = f"no link to {self._address} ({error}); check the daemon and the network"
            await asyncio.sleep(RETRY_S)

    async def _only_station(self) -> str:
        async with connect(self._address) as remote:
            while True:
                await asyncio.sleep(STRAGGLER_WAIT_S)  # MQTT does not say when the last retained one has come
                await remote.until(lambda: True)
                names = [name for name, status in remote.statuses.items() if status.online]
                if len(names) == 1:
                    return names[0]
                self._problem = (
                    f"several stations are online; start the console with --station {' or '.join(names)}"
                    if names
                    else f"no station is online on {self._address}; start the daemon"
                )

    async def _follow(self) -> None:
        # Data have a connection of their own, so that no reply or state waits behind a flight's results.
        async with self._address.client() as client, connect(self._address) as remote:
            topics = ("results/+", "preview/+", "replay")
            await client.subscribe([(f"emdaq/{self.station}/+/{topic}", 0) for topic in topics])
            self._remote, self.status, self.states = remote, None, {}
            try:
                await first_to_end(self._watch(remote), self._listen(client), self._catch_up())
            finally:
                self._remote = None

    async def _watch(self, remote: Remote) -> None:
        def changed() -> bool:
            return remote.statuses.get(self.station or "") is not self.status or any(
                state is not self.states.get(name) for name, state in own_states().items()
            )

        def own_states() -> dict[str, SystemState]:
            return {name: state for (at, name), state in remote.states.items() if at == self.station}

        while True:
            await remote.until(changed)
            if (status := remote.statuses.get(self.station or "")) is not self.status:
                if not (self.status and self.status.online):
                    for measured in self.measured.values():
                        measured.replay_wanted = True
                self.status, self._status_heard_at = status, time.monotonic()
            for name, state in own_states().items():
                self.states[name] = state
                if name not in self.measured or state.run not in (None, self.measured[name].run):
                    self.measured[name] = Measured(state.run, Survey(self.views.get(state.method, View())))

    async def _catch_up(self) -> None:
        """Asks for what was measured before we listened. A viewer's login may not, and goes without."""
        while True:
            await asyncio.sleep(POLL_INTERVAL_S)
            wanting = [name for name, measured in self.measured.items() if measured.replay_wanted]
            if wanting and not self.problem:
                await asyncio.gather(*map(self._ask_for_replay, wanting))

    async def _ask_for_replay(self, system: str) -> None:
        self.measured[system].replay_wanted = False
        if error := await self.command(system, "replay", {}):
            log.debug("%s: no replay: %s", system, error)

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            # Anyone may publish under these topics.
            with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
                _, _, system, *rest = message.topic.value.split("/")
                content = json.loads(message.payload, parse_constant=lambda _: None)
                self._take(self.measured[system], rest, content)
            await asyncio.sleep(0)  # a full queue never yields by itself

    def _take(self, measured: Measured, topic: list[str], content: Any) -> None:
        match topic:
            case ["preview", kind] if len(measured.previews) < MAX_PREVIEW_KINDS:
                measured.previews[kind] = time.monotonic(), dict(content)
            case ["results", _] if content["run"] == measured.run:  # an earlier survey's may come late
                measured.survey.add(content)
            case ["replay"] if measured.run in (None, content["run"]):
                measured.run = content["run"]
                for result in content["results"]:
                    measured.survey.add(result)
