"""All four systems through random faults and kills: `python -m benchmarks.soak [MINUTES [KILLS]]`.

The kills fall in the first 60 % of the time; the rest shows whether one process keeps its memory flat.
Needs Mosquitto, and 10 MB of temporary disk for each second.
"""

import asyncio
import contextlib
import json
import logging
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import aiomqtt
import numpy as np
import psutil

from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.embedded import free_port
from emdaq.mqtt.remote import connect
from emdaq.recording.runs import run_folders, stored_results
from emdaq.simulation import Simulation, write_station
from emdaq_simulators.world import World
from tests.field.stations import Listener, at, open_broker
from tests.ports import spare_port
from tests.programs import EMDAQ

FAULT_EVERY_S = 8.0


class Office(Listener):
    """Keeps only the results' ids."""

    def __init__(self, port):
        self.ids = set()
        super().__init__(port)
        self.client.on_message = lambda _, __, got: (
            "/results/" in got.topic and self.ids.add(json.loads(got.payload)["id"])
        )


class Soak:
    def __init__(self, folder, stack):
        self.folder, self.port, self.random = folder, spare_port(), random.Random(1)
        self.simulation = Simulation([], World(1))
        self.address = BrokerAddress(port=self.port)
        self.counts, self.memory_mb = Counter(), []
        self.broker = stack.enter_context(contextlib.ExitStack())
        self.broker.enter_context(open_broker(folder, self.port))
        self.office = stack.enter_context(Office(self.port))
        self.log = stack.enter_context((folder / "daemon.log").open("ab"))
        self.daemon = None

    def start_daemon(self):
        command = [*EMDAQ, "run", self.folder / "station.toml", "--headless"]
        self.daemon, self.memory_mb = subprocess.Popen(command, stderr=self.log), []

    async def kill_now_and_then(self, within_s, kills):
        for _ in range(kills):
            await asyncio.sleep(within_s / kills * self.random.uniform(0.6, 1.4))
            assert self.daemon.poll() is None, "the daemon died by itself"
            self.daemon.kill()
            self.daemon.wait()
            self.counts["kills"] += 1
            self.start_daemon()

    async def break_things(self, tables):
        devices = {n: d for scene in self.simulation.scenes.values() for n, d in scene.devices.items()}
        while True:
            await asyncio.sleep(self.random.expovariate(1 / FAULT_EVERY_S))
            name, device = self.random.choice(list(devices.items()))
            fault = self.random.choice(
                ["unplugged", "silent", "garbage", "late", "refusal", "reboot", "broker"]
            )
            on_a_socket = (
                "host" in tables[name] or "resource" in tables[name]
            )  # a pty cannot be plugged in again
            if fault == "unplugged" and on_a_socket:
                await device.hang_up()
            elif fault == "reboot" and on_a_socket and hasattr(device, "reboot"):
                await device.reboot()
            elif fault == "silent":
                device.faults.silent = True
                asyncio.get_running_loop().call_later(5, setattr, device.faults, "silent", False)
            elif fault == "garbage":
                await device.babble(self.random.randbytes(50))
            elif fault == "late":
                device.faults.delay_next_s = 4.0
            elif fault == "refusal":
                device.faults.reject_next = 1
            elif fault == "broker":
                await asyncio.to_thread(self.broker.close)
                await asyncio.sleep(3)
                await asyncio.to_thread(self.broker.enter_context, open_broker(self.folder, self.port))
            else:
                continue
            self.counts[f"fault: {fault}"] += 1

    async def reset_what_latches(self):
        """A safety fault waits for a person, who comes by every half minute."""
        while True:
            await asyncio.sleep(30)
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with connect(self.address) as remote:
                    await asyncio.sleep(1)
                    for key in list(remote.states):
                        memory = self.folder / "emdaq-data" / f"{key[1]}.state.json"
                        if memory.exists() and (reason := json.loads(memory.read_bytes())["latched"]):
                            self.counts[f"latched: {reason[:60]}"] += 1
                            for verb in ("reset", "arm", "start"):
                                await remote.command(key, verb)

    async def watch_memory(self):
        while True:
            await asyncio.sleep(2)
            with contextlib.suppress(psutil.Error):
                self.memory_mb.append(psutil.Process(self.daemon.pid).memory_info().rss / 1e6)

    def stored(self):
        runs = run_folders(self.folder / "emdaq-data")
        results = (json.loads(line) for run in runs for line in stored_results(run))
        return {result["id"]: result["type"] for result in results}, len(runs)

    async def run(self, duration_s, kills):
        async with self.simulation.running() as station:
            for system in station["systems"].values():
                system["autostart"] = True
            write_station(self.folder / "station.toml", station | {"unattended": True, "mqtt": at(self.port)})
            self.start_daemon()
            crew = asyncio.create_task(self.simulation.crew(self.address, answers=True))
            work = [self.break_things(station["devices"]), self.reset_what_latches(), self.watch_memory()]
            tasks = [crew, *map(asyncio.create_task, work)]
            try:
                await asyncio.gather(
                    self.kill_now_and_then(0.6 * duration_s, kills), asyncio.sleep(duration_s)
                )
                assert not [task.result() for task in tasks if task.done()]
                memory_mb = self.memory_mb[len(self.memory_mb) // 4 :]  # once it has warmed up
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
                return await self.report(station, memory_mb)
            finally:
                self.daemon.kill()
                self.daemon.wait()

    async def report(self, station, memory_mb):
        await asyncio.sleep(6)  # the last fault wears off
        if free_port(self.port):
            self.broker.enter_context(open_broker(self.folder, self.port))
        self.daemon.terminate()
        await asyncio.to_thread(self.daemon.wait)
        for system in station["systems"].values():
            system["autostart"] = False
        write_station(self.folder / "station.toml", station | {"mqtt": at(self.port)})
        self.start_daemon()  # sends what was still waiting
        stored, runs = await asyncio.to_thread(self.stored)
        until = time.monotonic() + 60
        while stored.keys() - self.office.ids and time.monotonic() < until:  # noqa: ASYNC110
            await asyncio.sleep(0.5)
        circuits = [scene.circuit for scene in self.simulation.scenes.values() if hasattr(scene, "circuit")]
        untimed = [
            s
            for c in circuits
            for _, s in c.history.changes(0)
            if s.excitation and np.isinf(s.excitation.end_s)
        ]
        return {
            "results lost": len(stored.keys() ^ self.office.ids),
            "unsafe acts": len(self.simulation.world.unsafe_acts) + len(untimed),
            "memory in thirds of the last stretch, MB": [
                round(np.median(p)) for p in np.array_split(memory_mb, 3)
            ],
            "runs": runs,
            "results": Counter(stored.values()),
            **dict(sorted(self.counts.items())),
        }


def main(minutes=20.0, kills=20):
    logging.getLogger("emdaq").setLevel(logging.ERROR)  # each kill leaves a file cut off, as expected
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        report = asyncio.run(Soak(Path(name), stack).run(60 * minutes, int(kills)))
        report["tracebacks"] = (log := (Path(name) / "daemon.log").read_text()).count("Traceback")
    print(json.dumps(report, indent=2))
    if failed := bool(report["results lost"] or report["unsafe acts"] or report["tracebacks"]):
        print(log, file=sys.stderr)
    return failed


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
