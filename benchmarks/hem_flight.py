"""An hour's flight through the daemon, faster than the clock: error after revision, and memory. For Linux."""

import asyncio
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from emdaq.cli.simulation import Simulation, write_station
from emdaq.mqtt.address import BrokerAddress
from emdaq.recording.runs import run_folders, stored_results
from emdaq_simulators.scenes.hem import Flight
from emdaq_simulators.world import World
from tests.ports import spare_port

DURATION_S = 3600.0
SPEED = 30.0
LINES_PER_PASS = 6


def resident_mb(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000


async def fly(folder, simulation):
    """Returns the daemon's memory at the end of each ten minutes."""
    world, bird, port = simulation.world, simulation.scenes["hem"].bird, spare_port()
    async with simulation.running() as station:
        station["systems"]["hem"]["autostart"] = True
        write_station(
            folder / "s.toml",
            {"data_dir": ".", "unattended": True, **station, "mqtt": {"embedded_port": port}},
        )
        command = [sys.executable, "-m", "emdaq", "run", folder / "s.toml"]
        daemon = await asyncio.create_subprocess_exec(*command, stderr=subprocess.DEVNULL)
        crew = asyncio.create_task(simulation.crew(BrokerAddress(port=port), answers=True))
        try:
            memory_mb = []
            while 600 * len(memory_mb) < DURATION_S:
                await asyncio.sleep(0.1)
                if daemon.returncode is not None or (bird.started_s and not bird.streaming):
                    raise SystemExit("the flight ended early")
                if bird.streaming and world.now_s() - bird.started_s > 600 * (len(memory_mb) + 1):
                    memory_mb.append(round(resident_mb(daemon.pid)))
        finally:
            crew.cancel()
            daemon.terminate()
            await daemon.wait()
    return memory_mb


simulation = Simulation(["hem"], World(seed=1, speed=SPEED))
scene = simulation.scenes["hem"] = Flight(simulation.world, lines_per_pass=LINES_PER_PASS)
with tempfile.TemporaryDirectory() as name:
    began = time.monotonic()
    memory_mb = asyncio.run(fly(Path(name), simulation))
    took_s = time.monotonic() - began
    (run,) = run_folders(Path(name))
    finals = [result for result in map(json.loads, stored_results(run)) if not result.get("provisional")]
samples = [result for result in finals if result["type"] == "hem.sample"]
judged = [sample for sample in samples if not {"calibrating", "no_signal"} & set(sample["flags"])]
truth = scene.true_ppm(scene.bird.started_s + np.array([sample["time_s"] for sample in judged]))
parts = np.array([[sample[key] for sample in judged] for key in ("inphase_ppm", "quadrature_ppm")])
misses = parts - [truth.real, truth.imag]
figures = {
    "took_s": round(took_s),
    "samples": len(samples),
    "judged": len(judged),
    "calibrations": sum(result.get("accepted", False) for result in finals),
    "zeros": sum(result["type"] == "hem.zero" for result in finals),
    "rms_ppm": round(float(np.sqrt(np.mean(misses**2))), 2),
    "worst_channel_rms_ppm": round(float(np.sqrt(np.mean(misses**2, axis=1)).max()), 2),
    "resident_mb": memory_mb,
}
print(json.dumps(figures))
