"""The four simulated surveys for the soak, with faults on their wires, in a process of their own."""

import asyncio
import contextlib
import math
import multiprocessing
import random
from collections import Counter

import aiomqtt

from emdaq.cli.simulation import STATION, Simulation
from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.remote import connect
from emdaq.runtime.tasks import first_to_end
from emdaq_simulators.world import World

FAULT_EVERY_S = 8.0
CREW_EVERY_S = 20.0


class SimulatedSurveys(contextlib.AbstractContextManager):
    """Adds them to a station of tests/safety that has not started yet."""

    def __init__(self, station):
        self._pipe, theirs = multiprocessing.Pipe()
        self._child = multiprocessing.get_context("spawn").Process(target=_main, args=(station.port, theirs))
        self._child.start()
        simulated = self._pipe.recv()
        station.table["devices"] |= simulated["devices"]
        station.table["systems"] |= {n: s | {"autostart": True} for n, s in simulated["systems"].items()}
        station.table |= {"unattended": True, "inversion": {}}

    def finish(self):
        """Gives the number of unsafe acts, and of each kind of fault."""
        self._pipe.send(None)
        return self._pipe.recv()

    def __exit__(self, *_):
        self._child.kill()
        self._child.join()


def _main(port, pipe):
    asyncio.run(_simulate(BrokerAddress(port=port), pipe))


async def _simulate(address, pipe):
    simulation, counts = Simulation([], World(1)), Counter()
    async with simulation.running() as station:
        pipe.send(station)
        await first_to_end(
            simulation.crew(address, answers=True),
            _break_things(simulation, station["devices"], counts),
            _restart_what_waits(address, list(simulation.scenes)),
            asyncio.to_thread(pipe.recv),
        )
    circuits = [scene.circuit for scene in simulation.scenes.values() if hasattr(scene, "circuit")]
    currents = [state.excitation for circuit in circuits for _, state in circuit.history.changes(0)]
    untimed = [current for current in currents if current and math.isinf(current.end_s)]
    pipe.send((len(simulation.world.unsafe_acts) + len(untimed), counts))


async def _break_things(simulation, tables, counts):
    chance = random.Random(1)
    devices = {n: d for scene in simulation.scenes.values() for n, d in scene.devices.items()}
    while True:
        await asyncio.sleep(chance.expovariate(1 / FAULT_EVERY_S))
        name, device = chance.choice(list(devices.items()))
        fault = chance.choice(["unplugged", "silent", "garbage", "late", "refusal", "reboot"])
        on_a_socket = "host" in tables[name] or "resource" in tables[name]  # a pty cannot be plugged in again
        if fault == "unplugged" and on_a_socket:
            await device.hang_up()
        elif fault == "reboot" and on_a_socket and hasattr(device, "reboot"):
            await device.reboot()
        elif fault == "silent":
            device.faults.silent = True
            asyncio.get_running_loop().call_later(5, setattr, device.faults, "silent", False)
        elif fault == "garbage":
            await device.babble(chance.randbytes(50))
        elif fault == "late":
            device.faults.delay_next_s = 4.0
        elif fault == "refusal":
            device.faults.reject_next = 1
        else:
            continue
        counts[fault] += 1


async def _restart_what_waits(address, systems):
    """A latched fault, or a system with no permit, waits for a person, who comes by now and then."""
    while True:
        await asyncio.sleep(CREW_EVERY_S)
        with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
            async with connect(address) as remote:
                await asyncio.sleep(1)
                for key in ((STATION, system) for system in systems):
                    if key in remote.states and remote.states[key].state in ("fault", "idle"):
                        for verb in ("reset", "arm", "start"):
                            await remote.command(key, verb)
