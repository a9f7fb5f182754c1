"""`emdaq simulate` and `emdaq demo`: the only part of the daemon that knows the simulators."""

import asyncio
import contextlib
import dataclasses
import logging
import multiprocessing
import pkgutil
import shutil
import signal
from collections.abc import AsyncIterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, cast

import aiomqtt
import tomli_w

from emdaq.cli import terminal
from emdaq.formats.toml import Table
from emdaq.mqtt.address import DEFAULT_PORT, BrokerAddress
from emdaq.mqtt.remote import Remote, connect
from emdaq.protocol.messages import State
from emdaq.recording.disk import nearest_existing
from emdaq.runtime.atomic_write import atomic_write
from emdaq.runtime.tasks import first_to_end
from emdaq.survey.registry import all_methods, method_named, method_names
from emdaq_dsp.errors import InputError
from emdaq_dsp.settings import suggestion
from emdaq_simulators.scenes import Flown, Scene
from emdaq_simulators.world import World

log = logging.getLogger(__name__)

STATION = "demo"
FIRST_LINE = "# Simulated devices. emdaq writes this file anew each time, as their ports change.\n"
CREW_RETRY_S = 0.2
CREW_POLL_INTERVAL_S = 0.1


class Simulation:
    """A world, a scene for each system, and a crew that does what prompts ask."""

    def __init__(self, systems: Sequence[str], world: World) -> None:
        self.world = world
        self.scenes: dict[str, Scene] = {name: _build_scene(name, world) for name in _known(systems)}

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Table]:
        """Gives the station file's content, but for its broker and data directory."""
        async with contextlib.AsyncExitStack() as stack:
            devices = {}
            for scene in self.scenes.values():
                for name, device in scene.devices.items():
                    if name in devices:
                        raise InputError(f"two simulated systems have a device '{name}'; simulate them apart")
                    devices[name] = await device.start()
                    stack.push_async_callback(device.stop)
            systems = {name: scene.system for name, scene in self.scenes.items()}
            yield {"station": STATION, "devices": devices, "systems": systems}

    async def crew(self, address: BrokerAddress, *, answers: bool) -> None:
        """Mark lines, and move simulated sensors as prompted; if it `answers`, also say `continue`."""
        while True:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with connect(address) as remote:
                    await first_to_end(
                        *(self._attend(remote, name, answers) for name in self.scenes),
                        *(self._mark(remote, n, s) for n, s in self.scenes.items() if isinstance(s, Flown)),
                    )
            await asyncio.sleep(CREW_RETRY_S)

    async def _attend(self, remote: Remote, system: str, answers: bool) -> None:
        key, seen = (STATION, system), None
        while True:
            await remote.until(lambda: remote.states.get(key) is not seen)  # noqa: B023
            seen = remote.states[key]
            if seen.prompt:
                self.scenes[system].obey(seen.prompt.values)
                if answers:
                    await remote.command(key, "continue")

    async def _mark(self, remote: Remote, system: str, scene: Flown) -> None:
        """Only changes are marked, so that a user's own marks stand until the next."""
        key = (STATION, system)
        marked: tuple[str | None, str | None] = (None, None)
        while True:
            await asyncio.sleep(CREW_POLL_INTERVAL_S / max(self.world.speed, 1))
            flight, line = scene.marks()
            if flight and flight != marked[0]:
                await remote.command(key, "flight", name=flight)
            if flight and line != marked[1]:
                await remote.command(key, "line", **({"name": line} if line else {}))
            marked = flight, line


def _known(systems: Sequence[str]) -> list[str]:
    """A simulated system has the name of its method."""
    for name in systems:
        if name not in method_names():
            raise InputError(f"there is no simulated system '{name}'; {suggestion(name, method_names())}")
        if method_named(name).scene is None:
            raise InputError(f"method '{name}' has no simulated scene")
    if systems:
        return list(dict.fromkeys(systems))
    return [method.name for method in all_methods() if method.scene and method.extras.in_default_demo]


def _build_scene(name: str, world: World) -> Scene:
    target = method_named(name).scene or ""
    try:
        scene: Scene = pkgutil.resolve_name(target)(world)
    except Exception as error:  # anyone's package may have raised it
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"the scene of '{name}' ({target}) failed: {cause}; name the systems to simulate"
        ) from None
    return scene


def write_station(path: Path, station: Table) -> None:
    try:
        if path.exists() and not path.read_bytes().startswith(FIRST_LINE[:20].encode()):
            raise InputError(f"{path}: it is someone's own file, and would be overwritten; use another place")
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic_write(path, FIRST_LINE + tomli_w.dumps(station))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; use another place") from None


async def run_simulators(
    systems: Sequence[str], path: Path, broker: str | None, seed: int, speed: float, stop: asyncio.Event
) -> bool:
    """Returns whether the world saw no unsafe act."""
    address = BrokerAddress.parse(broker) if broker else BrokerAddress()
    simulation = Simulation(systems, World(seed, speed))
    async with simulation.running() as station:
        write_station(path, {**station, "mqtt": {"broker": broker} if broker else {}})
        log.info("simulating %s; in another terminal, run: emdaq run %s", ", ".join(simulation.scenes), path)
        log.info(
            "the simulated crew moves the sensors only if that daemon uses %s; else give --broker", address
        )
        await first_to_end(simulation.crew(address, answers=False), stop.wait())
    return not simulation.world.unsafe_acts


async def run_demo(
    systems: Sequence[str],
    data_dir: Path,
    broker: str | None,
    duration_s: float | None,
    stop: asyncio.Event,
    *,
    console: bool = False,
) -> bool:
    """Returns whether every system ended without a fault."""
    address = BrokerAddress.parse(broker) if broker else _embedded_address()
    # A process of their own, as real instruments do not share the daemon's interpreter lock.
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("spawn").Process(
        target=_child, args=(_known(systems), address, theirs)
    )
    with ours, theirs:
        child.start()
        theirs.close()
        from emdaq.control.station_file import load_station
        from emdaq.runtime.memory import freeze_loaded_objects
        from emdaq.service.daemon import serve  # loads while the child starts

        try:
            if isinstance(station := await asyncio.to_thread(ours.recv), InputError):
                raise station
            for system in station["systems"].values():
                system["autostart"] = True
            mqtt = {"broker": broker} if broker else {"embedded_port": address.port}
            own = {"data_dir": ".", "min_free_mb": _spared_mb(data_dir), "unattended": True}
            write_station(data_dir / "demo.toml", {**own, **station, "mqtt": mqtt})
            if duration_s is not None:
                asyncio.get_running_loop().call_later(duration_s, stop.set)
            log.info("results are published under emdaq/%s/; Ctrl-C ends the demo", STATION)
            loaded = dataclasses.replace(load_station(data_dir / "demo.toml"), simulated=True)
            freeze_loaded_objects()
            ended = await serve(loaded, stop, until_full=True, console=console)
        finally:
            ours.close()
            await asyncio.to_thread(child.join)
    log.info("to see the results, run: emdaq results %s", data_dir)
    return child.exitcode == 0 and all(system.state is not State.FAULT for system in ended.values())


def _spared_mb(data_dir: Path) -> int:
    """The free space that a forgotten demo must leave."""
    from emdaq.control.station_tables import MIN_FREE_MB

    free_mb = shutil.disk_usage(nearest_existing(data_dir)).free / 1e6
    spared_mb = max(MIN_FREE_MB, round(free_mb / 2))
    log.info(
        "raw data goes to %s, about 10 MB a second with all systems; the demo ends by itself when only "
        "%.1f of the %.1f GB now free is left. Delete that folder afterwards",
        *(data_dir, spared_mb / 1e3, free_mb / 1e3),
    )
    return spared_mb


def _embedded_address() -> BrokerAddress:
    from emdaq.mqtt.embedded import free_port

    port = free_port(DEFAULT_PORT) or cast(int, free_port())
    address = BrokerAddress(port=port)
    if port != DEFAULT_PORT:
        log.warning(
            "port %d is taken, so the demo's broker is %s; give it as --broker to ctl", DEFAULT_PORT, address
        )
    return address


def _child(systems: list[str], address: BrokerAddress, parent: "Connection[Any, Any]") -> None:
    # Signals reach the whole group, but the devices must outlive the daemon, which makes them safe.
    for number in (*terminal.signals(*terminal.STOP_SIGNALS), *terminal.signals(*terminal.SUSPEND_SIGNALS)):
        signal.signal(number, signal.SIG_IGN)
    world = World()

    async def until_parent_ends() -> None:
        simulation = Simulation(systems, world)
        async with simulation.running() as station:
            with contextlib.suppress(EOFError, OSError):
                parent.send(station)
                await first_to_end(simulation.crew(address, answers=True), asyncio.to_thread(parent.recv))

    try:
        terminal.run_async(until_parent_ends())
    except InputError as error:
        parent.send(error)
    raise SystemExit(1 if world.unsafe_acts else 0)
