"""`emdaq ctl`: a running station's state and commands, through its broker."""

import asyncio
import contextlib

import aiomqtt
import typer

from emdaq.mqtt.access import AccessError
from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.remote import Remote, SystemKey, connect
from emdaq.protocol.messages import HALTS, MARKS, State, SystemState, Verb
from emdaq_dsp.errors import InputError

RETAINED_WAIT_S = 3.0
STRAGGLER_WAIT_S = 0.2
OFFLINE_REPLY_S = 3.0
HARDWARE_STOP = "if current may be flowing, use the hardware stop"


async def control(
    address: BrokerAddress, station: str | None, system: str | None, verb: Verb | None, fields: dict[str, str]
) -> bool:
    """Send a command, or with None print the state. Returns whether all went well."""
    try:
        async with connect(address) as remote:
            await _discover_stations(remote, station, hurry=verb == "estop")
            if verb == "estop":
                keys = _emergency_targets(remote, station, system, address)
                return all(await asyncio.gather(*(_send(remote, key, verb, {}) for key in keys)))
            station = _choose_station(remote, station, address)
            if system and verb in MARKS and not fields and system not in remote.statuses[station].systems:
                fields = {"name": system}  # as in `ctl line L10`
                system = None
            keys = _choose_systems(remote, station, system, verb)
            if verb is None:
                return _print_status(remote, station, keys)
            if verb == "renew":
                return await _hold(remote, keys)
            fields = {} if verb in HALTS else fields
            return all(await asyncio.gather(*(_send(remote, key, verb, fields) for key in keys)))
    except AccessError:
        raise
    except aiomqtt.MqttError as error:
        raise InputError(f"no broker at {address} ({error}); start the daemon, or give --broker") from None


async def _discover_stations(remote: Remote, station: str | None, *, hurry: bool) -> None:
    def complete() -> bool:
        heard = [name for name in remote.statuses if station in (None, name)]
        systems = [(name, system) for name in heard for system in remote.statuses[name].systems]
        known = all(_systems_of(remote, name) for name in heard)  # a last will names none
        return bool(heard) and known and (hurry or all(key in remote.states for key in systems))

    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(RETAINED_WAIT_S):
            await remote.until(complete)
    # MQTT does not say when the last retained message has come.
    if station is None or not (station in remote.statuses and remote.statuses[station].systems):
        await asyncio.sleep(STRAGGLER_WAIT_S)


def _systems_of(remote: Remote, station: str) -> list[str]:
    status = remote.statuses.get(station)
    return (status.systems if status else []) or [name for at, name in remote.states if at == station]


def _emergency_targets(
    remote: Remote, station: str | None, system: str | None, address: BrokerAddress
) -> list[SystemKey]:
    """A name that is missing or mistyped must not keep current on: all that it could mean are stopped."""
    stations = list(dict.fromkeys([*remote.statuses, *(at for at, _ in remote.states)]))
    keys = [(at, name) for at in stations for name in _systems_of(remote, at)]
    if not keys and station and system:
        return [(station, system)]
    if not keys:
        raise InputError(f"no station on {address}; {HARDWARE_STOP}")
    for level, (kind, name) in enumerate((("station", station), ("system", system))):
        if named := [key for key in keys if name in (None, key[level])]:
            keys = named
        else:
            typer.echo(f"there is no {kind} '{name}', so every {kind} is stopped", err=True)
    return keys


def _choose_station(remote: Remote, station: str | None, address: BrokerAddress) -> str:
    online = [name for name, status in remote.statuses.items() if status.online]
    candidates = (
        [name for name in remote.statuses if name == station] if station else online or list(remote.statuses)
    )
    if not candidates:
        others = f"; it has {', '.join(remote.statuses)}" if remote.statuses else "; start the daemon"
        raise InputError(f"no station{f' {station!r}' if station else ''} on {address}{others}")
    if len(candidates) > 1:
        raise InputError(
            f"several stations are on {address}; add --station with one of {', '.join(candidates)}"
        )
    return candidates[0]


def _choose_systems(remote: Remote, station: str, system: str | None, verb: Verb | None) -> list[SystemKey]:
    status = remote.statuses[station]
    names = _systems_of(remote, station)
    if verb and not (status.online or (verb in HALTS and names)):  # a last will may have come late
        raise InputError(f"station '{station}' is offline; {HARDWARE_STOP}")
    if verb in HALTS and system and system not in names:
        system = next((name for name in names if name.lower() == system.lower()), system)
    if system is not None and system not in names:
        raise InputError(f"station '{station}' has no system '{system}'; it has {', '.join(names)}")
    if system is None and len(names) > 1 and verb not in (None, *HALTS, "renew"):
        raise InputError(f"name one of {', '.join(names)}, as in: emdaq ctl {verb} {names[0]}")
    return [(station, name) for name in names if system in (None, name)]


async def _send(remote: Remote, key: SystemKey, verb: Verb, fields: dict[str, str]) -> bool:
    status = remote.statuses.get(key[0])
    offline = not (status and status.online)
    try:
        async with asyncio.timeout(OFFLINE_REPLY_S if offline else None):
            reply = await remote.command(key, verb, **fields)
    except TimeoutError:
        cause = f", and station '{key[0]}' is offline" if offline else ""
        typer.echo(f"{key[1]}: no reply to {verb}{cause}; {HARDWARE_STOP}", err=True)
        return False
    typer.echo(f"{key[1]}: {reply.state if reply.ok else reply.error}", err=not reply.ok)
    lease_s = remote.states[key].lease_s if key in remote.states else None
    if reply.ok and lease_s and verb in ("start", "continue"):
        typer.echo(
            f"it pauses in {lease_s:g} s unless the console is open or `emdaq ctl hold` runs", err=True
        )
    return reply.ok


async def _hold(remote: Remote, keys: list[SystemKey]) -> bool:
    """Renews the leases, and prints each change of state, until Ctrl-C."""
    shown: dict[SystemKey, str] = {}
    while True:
        states = {key: remote.states[key] for key in keys if key in remote.states}
        for key, state in states.items():
            if shown.get(key) != (text := _describe(state.model_copy(update={"energised": False}))):
                shown[key] = text
                typer.echo(f"{key[1]}: {text}")
        leases_s = {key: state.lease_s for key, state in states.items() if state.lease_s}
        with contextlib.suppress(TimeoutError):  # the daemon may be restarting
            await asyncio.gather(*(remote.command(key, "renew") for key in leases_s))
        await asyncio.sleep(min(1.0, min(leases_s.values(), default=4.0) / 4))


def _print_status(remote: Remote, station: str, keys: list[SystemKey]) -> bool:
    status = remote.statuses[station]
    disk = "" if status.disk_free_bytes is None else f", {status.disk_free_bytes / 1e9:.1f} GB free"
    if status.disk_time_left_s is not None:
        disk += f", enough for {status.disk_time_left_s / 3600:.1f} h"
    typer.echo(
        f"station {station}: {'online' if status.online else 'OFFLINE; last known states follow'}{disk}"
    )
    for key in keys:
        typer.echo(f"{key[1]}: {_describe(remote.states[key]) if key in remote.states else 'starting'}")
    return status.online


def _describe(state: SystemState) -> str:
    parts = [str(state.state)]
    if state.energised:
        parts.append("CURRENT MAY BE FLOWING")
    elif state.has_source and state.auto_restart and state.state is State.FAULT:
        parts.append("CURRENT MAY START BY ITSELF")
    parts += [f"{mark} {name}" for mark, name in (("flight", state.flight), ("line", state.line)) if name]
    if state.progress:
        parts.append(
            f"{state.progress.done}{f' of {state.progress.total}' if state.progress.total else ''} done"
        )
    if state.reason:
        parts.append(state.reason)
    return ", ".join(parts) + "".join(f"\n  warning: {warning}" for warning in state.warnings)
