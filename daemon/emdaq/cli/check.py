"""`emdaq check`: greet every device of a station, and change nothing."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import typer

from emdaq.control.station_file import Station, SystemParts
from emdaq.hardware.device import Device
from emdaq.hardware.driver_contract import read_block, read_status, start_stream
from emdaq.recording.lock import require_unclaimed
from emdaq.survey.gain import SetsGains, gain_steps, require_gain
from emdaq_drivers.roles import DeviceError, Digitiser, Driver, EndOfStream, Sensor, Source, Switch
from emdaq_dsp.errors import InputError
from emdaq_dsp.settings import named_channels
from emdaq_dsp.stream import StreamFormat

TRIAL_BLOCKS = 2
TRIAL_S = 60.0
SLOW_STATUS_S = 0.7


@dataclass
class _Findings:
    words: list[str] = field(default_factory=list)
    sound: bool = True


async def check_station(station: Station) -> bool:
    """Prints a line for each device. Returns whether the station is ready."""
    ready = True
    require_unclaimed(station.data_dir)  # greeting a digitiser would end a running daemon's stream
    for name, parts in station.systems.items():
        typer.echo(f"{name} ({parts.method.name})")
        devices = [*parts.devices, *parts.sensors]
        for found in await asyncio.gather(*(_greet(device, parts) for device in devices)):
            typer.echo(f"  {'ok    ' if found.sound else 'FAILED'} {'; '.join(found.words)}")
            ready &= found.sound
        for warning in _warnings(parts):
            typer.echo(f"  warning: {warning}")
    for name in station.unused_devices:
        typer.echo(f"warning: no system uses device {name}")
    return ready


def _warnings(parts: SystemParts) -> Iterator[str]:
    if parts.source and not parts.source.driver.limits.has_timer:
        yield f"{parts.source.name} has no timer, so current stays on if this computer dies"
    for (first, one), (second, other) in itertools.combinations(
        named_channels(parts.plan.settings).items(), 2
    ):
        if one.index == other.index:
            yield f"channels {first} and {second} both have index {one.index}"


async def _greet(device: Device[Driver], parts: SystemParts) -> _Findings:
    try:
        identity = await device.open()
        found = await device.call(lambda driver: _inspect(driver, parts))
    except DeviceError as error:
        return _Findings([str(error)], sound=False)
    except InputError as error:
        return _Findings([f"{device.name}: {error}"], sound=False)
    finally:
        await device.close()
    found.words.insert(0, f"{device.name}: {identity.maker} {identity.model} {identity.serial}".strip())
    return found


def _inspect(driver: Driver, parts: SystemParts) -> _Findings:
    found = _Findings()
    if isinstance(driver, Source):
        asked_s, status = time.monotonic(), read_status(driver)
        if (took_s := time.monotonic() - asked_s) > SLOW_STATUS_S:
            found.words.append(
                f"its status took {took_s:.1f} s, so the state will often say that it may be on"
            )
        found.words += ["ITS OUTPUT IS ON, so switch it off" if status.on else "output off", *status.faults]
        found.sound = not (status.on or status.faults)
    if isinstance(driver, Switch):
        found.words.append(f"{len(driver.closed())} relays closed")
    if isinstance(driver, Sensor) and (measurement := driver.read()):
        found.words.append(
            ", ".join(f"{key} {value}" for key, value in measurement.values.items()) or "no value yet"
        )
    if isinstance(driver, Digitiser) and driver is parts.digitiser.driver:
        for gain in parts.procedure.fixed_gains if isinstance(parts.procedure, SetsGains) else ():
            require_gain("it", gain_steps(driver), gain)
        stream = start_stream(driver)
        if not driver.bursts:  # a burst may wait for a transmitter's trigger
            _try_reading(driver, stream)
        driver.stop()
        parts.method.processor(parts.plan.settings, stream)  # refuses settings that do not suit the stream
        found.words.append(f"{stream.channel_count} channel(s) at {stream.rate_hz:g} Hz")
    return found


def _try_reading(digitiser: Digitiser, stream: StreamFormat) -> None:
    deadline, count, end = time.monotonic() + TRIAL_S, 0, 0
    with contextlib.suppress(EndOfStream):
        while count < TRIAL_BLOCKS:
            if block := read_block(digitiser, stream, end):
                count, end = count + 1, block.end
            elif time.monotonic() > deadline:
                raise DeviceError(f"it gave no samples for {TRIAL_S:g} s; check its cable and power")
