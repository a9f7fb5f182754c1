"""A daemon in the test's loop, simulated devices in another, and a client between them and the test."""

import asyncio
import contextlib
import json

import aiomqtt

from emdaq.cli.simulation import STATION, Simulation, write_station
from emdaq.control.station_file import load_station
from emdaq.formats.toml import overlaid
from emdaq.mqtt.embedded import free_port
from emdaq.mqtt.remote import connect
from emdaq.offline.processing import process
from emdaq.recording.runs import run_folders, stored_results
from emdaq.service.daemon import serve
from emdaq_simulators.world import World
from tests.ports import spare_port
from tests.waiting import eventually


class Rig:
    def __init__(self, bench, folder, systems, speed=50, seed=1):
        self.bench = bench
        self.folder = folder
        self.system = systems[0]
        self.simulation = Simulation(systems, World(seed, speed))
        self.world = self.simulation.world
        self.scene = self.simulation.scenes[self.system]
        scenes = self.simulation.scenes
        self.table = {
            "station": STATION,
            "lease_s": 3600,
            "inversion": {"live": False},
            "mqtt": {"embedded_port": spare_port()},
            "devices": {n: bench.start(device) for s in scenes.values() for n, device in s.devices.items()},
            "systems": {name: scene.system for name, scene in scenes.items()},
        }
        self.data_dir = folder / "emdaq-data"
        self.heard = []

    def change(self, **system_keys):
        self.table = overlaid(self.table, {"systems": {self.system: system_keys}})

    def write(self):
        write_station(self.folder / "station.toml", self.table)
        return self.folder / "station.toml"

    @contextlib.asynccontextmanager
    async def running(self, crew_answers=True):
        station = load_station(self.write())
        self.address = station.mqtt.address
        stop = asyncio.Event()
        daemon = asyncio.create_task(serve(station, stop))
        try:
            await eventually(lambda: daemon.done() or free_port(self.address.port) is None)
            async with connect(self.address) as self.remote, self.address.client() as self.client:
                await self.client.subscribe("emdaq/#", qos=1)
                tasks = [self._listen(), self.simulation.crew(self.address, answers=crew_answers)]
                tasks = [asyncio.create_task(task) for task in tasks]
                try:
                    await eventually(lambda: len(self.remote.states) == len(station.systems))
                    await eventually(lambda: all(s.reason != "starting" for s in self.remote.states.values()))
                    yield self
                finally:
                    for task in tasks:
                        task.cancel()
                    await asyncio.wait(tasks)
        finally:
            stop.set()
            await daemon
        assert self.world.unsafe_acts == []

    async def _listen(self):
        with contextlib.suppress(aiomqtt.MqttError):
            async for message in self.client.messages:
                if not message.topic.value.endswith("/command"):
                    self.heard.append((message.topic.value, json.loads(message.payload)))

    def on(self, topic_end):
        return [message for topic, message in self.heard if topic.endswith(topic_end)]

    @property
    def state(self):
        return self.remote.states[STATION, self.system]

    async def send(self, verb, system=None, **fields):
        return await self.remote.command((STATION, system or self.system), verb, **fields)

    async def do(self, *verbs, **fields):
        for verb in verbs:
            reply = await self.send(verb, **(fields if verb == "start" else {}))
            assert reply.ok, reply.error

    async def reaches(self, state, timeout_s=60):
        await eventually(lambda: self.state.state in (state, "fault"), timeout_s)
        assert self.state.state == state, self.state.reason
        return self.state

    async def survey(self, timeout_s=60, **fields):
        await self.do("arm", "start", **fields)
        await self.reaches("idle", timeout_s)

    def stored(self, kind=None):
        results = [json.loads(line) for run in run_folders(self.data_dir) for line in stored_results(run)]
        return [result for result in results if kind in (None, result["type"])]

    def reprocessed(self, settings_file=None):
        return [json.loads(result.model_dump_json()) for result in process(self.data_dir, settings_file)]
