"""Starts a system's stream, and opens the folder that records it."""

import asyncio
import hashlib
from pathlib import Path

from emdaq.acquisition import Acquisition
from emdaq.carry_over import Unfinished
from emdaq.clock import StationClock
from emdaq.driver_contract import start_stream
from emdaq.inversion.live import Store, Subscription
from emdaq.monitoring import PacedScope
from emdaq.recording.runs import RunHeader, new_run_folder
from emdaq.run import Host, Run
from emdaq.safety import SafetyGate
from emdaq.station_file import Station, SystemParts
from emdaq_dsp.stream import Event


def plan_digest(parts: SystemParts) -> str:
    plan = parts.plan.settings.model_dump_json() + parts.procedure.settings.model_dump_json()
    return hashlib.sha256(plan.encode()).hexdigest()


async def open_run(
    station: Station,
    parts: SystemParts,
    host: Host,
    gate: SafetyGate,
    clock: StationClock,
    name: str | None,
    resumes: Unfinished | None,
) -> tuple[Run, Path]:
    stream, start_utc = await parts.digitiser.call(lambda device: (start_stream(device), clock.now()))
    run = Run(host, gate, parts.digitiser, stream.rate_hz)
    run.resumes = resumes
    run.skipped_models(None)

    def subscribe(store: Store) -> Subscription | None:
        settings = parts.inversion
        return station.inverter.subscribe(settings, store, run.skipped_models) if settings else None

    def open_files() -> Path:
        processor = parts.method.new_processor(parts.plan.settings, stream)
        folder = new_run_folder(station.data_dir, start_utc, parts.plan.name, name)
        header = RunHeader(
            run=folder.name,
            name=name,
            station=station.name,
            system=parts.plan.name,
            start_utc=start_utc,
            clock_source=clock.source,
            resumes=resumes.run if resumes else None,
            settings=parts.plan.settings.model_dump(mode="json"),
            procedure=parts.procedure.settings.model_dump(mode="json"),
            devices={device.name: device.describe() for device in [*parts.devices, *parts.sensors]},
        )
        run.acquisition = Acquisition(
            parts.digitiser,
            stream,
            processor,
            folder,
            header,
            station.rotate_bytes,
            run,
            PacedScope(parts.plan.settings),
            subscribe,
        )
        return folder

    try:
        folder = await asyncio.to_thread(open_files)
    except Exception:
        await parts.digitiser.close()
        raise
    if resumes:
        run.acquisition.note(Event("gap", 0, {"after_run": resumes.run}))
        if resumes.flight:
            run.mark_by_crew("flight", resumes.flight, 0)
    return run, folder
