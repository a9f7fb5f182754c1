"""From publishing `estop` to the end of the simulated current, while all four systems are at work."""

import asyncio
import tempfile
from pathlib import Path

import numpy as np

from emdaq.cli.simulation import STATION, Simulation, write_station
from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.remote import connect
from emdaq_simulators.world import World
from tests.field.stations import at
from tests.programs import EMDAQ, background, mosquitto
from tests.waiting import eventually

STOPS = 30
STOPPED = ("mmr", "tem", "hem")


async def stop_times_s(folder, port):
    simulation, address = Simulation([], World()), BrokerAddress(port=port)
    async with simulation.running() as station, connect(address) as remote:
        for system in station["systems"].values():
            system["autostart"] = True
        write_station(folder / "station.toml", station | {"unattended": True, "mqtt": at(port)})
        crew = asyncio.create_task(simulation.crew(address, answers=True))
        with background([*EMDAQ, "run", folder / "station.toml", "--headless"], folder / "log") as daemon:
            for number in range(STOPS):
                key = (STATION, STOPPED[number % len(STOPPED)])
                circuit = simulation.scenes[key[1]].circuit
                await asyncio.sleep(1 + number % 7 / 5)
                await eventually(lambda circuit=circuit: circuit.energised)
                seen, sent_s = len(circuit.history.changes(0)), simulation.world.now_s()
                assert (await remote.command(key, "estop")).ok
                yield (
                    next(time_s for time_s, state in circuit.history.changes(seen) if not state.excitation)
                    - sent_s
                )
                for verb in ("reset", "arm", "start"):
                    assert (await remote.command(key, verb)).ok
            daemon.terminate()
            await asyncio.to_thread(daemon.wait)
        crew.cancel()
        await asyncio.wait([crew])


async def main():
    with tempfile.TemporaryDirectory() as name, mosquitto(Path(name)) as port:
        times_ms = 1e3 * np.array([time_s async for time_s in stop_times_s(Path(name), port)])
    print(f"{STOPS} stops: median {np.median(times_ms):.0f} ms, worst {times_ms.max():.0f} ms")


asyncio.run(main())
