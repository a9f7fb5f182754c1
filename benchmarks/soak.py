"""One daemon through random faults and kills: `python -m benchmarks.soak RECORDING SETTINGS [MINUTES]`.

Two systems on drivers from outside the package meet the mishaps of tests/safety, and a witness checks the
seven safety rules. Beside them, the four simulated surveys meet faults on their wires. Kills and faults of
the whole disk fall in the first 60 % of the time. In the rest, another system plays RECORDING with the
lock-in SETTINGS, and all its results must reach `mosquitto_sub`.

Needs Linux, Mosquitto with its clients, and 10 MB of temporary disk for each second.
"""

import json
import logging
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import soundfile

from benchmarks.wire_faults import SimulatedSurveys
from emdaq.cli.simulation import STATION
from emdaq.recording.runs import run_folders, stored_results
from tests.field.stations import Listener
from tests.safety.bystander import Bystander, differences
from tests.safety.mishaps import Mishaps, transmitting_systems
from tests.safety.station import Station
from tests.safety.witness import Witness

LONGEST_FAULT_S = 14.0
"""Longer than the daemon waits for a driver or a disk."""
KILL_SHARE = 0.6


class Office(Listener):
    """Keeps only the results' ids."""

    def __init__(self, port):
        self.ids = set()
        super().__init__(port)
        self.client.on_message = lambda _, __, got: (
            "/results/" in got.topic and self.ids.add(json.loads(got.payload)["id"])
        )


def soak(station, recording, settings, duration_s):
    quiet_s = (1 - KILL_SHARE) * duration_s
    speed = soundfile.info(recording).duration / quiet_s
    office = station.enter_context(Office(station.port))
    surveys = station.enter_context(SimulatedSurveys(station))
    witness = station.enter_context(Witness(station, transmitting_systems(station)))
    bystander = station.enter_context(Bystander(station, recording, settings, speed))
    station.start()
    mishaps, memory_mb = Mishaps(station, witness, 1, LONGEST_FAULT_S), []
    until_s = time.monotonic() + duration_s - quiet_s
    while time.monotonic() < until_s:
        mishaps.episode(whole_station=True)
    bystander.start()
    until_s = time.monotonic() + quiet_s
    while time.monotonic() < until_s:
        mishaps.episode(whole_station=False)
        memory_mb.append(psutil.Process(station.process.pid).memory_info().rss / 1e6)
    expected, arrived = bystander.compare(60)
    violations, exit_status = witness.violations(), station.interrupt(90)
    stored = send_the_rest(station, office)
    unsafe_acts, wire_faults = surveys.finish()
    return {
        "violations": violations,
        "unsafe acts in the simulated world": unsafe_acts,
        "results lost": len(stored.keys() ^ office.ids),
        "results of the recording that differ": differences(expected, arrived),
        "tracebacks": station.log.text.count("Traceback"),
        "exit status": exit_status,
    }, {
        "results of the recording": len(expected),
        "results": Counter(stored.values()),
        "slowest halt, s": round(max(witness.off_times_s), 2),
        "memory in thirds of the last stretch, MB": [
            round(np.median(p)) for p in np.array_split(memory_mb, 3)
        ],
        "mishaps": mishaps.counts,
        "faults on the wires": wire_faults,
    }


def send_the_rest(station, office):
    """A last daemon, which starts no run, sends what was still waiting. Gives each stored result's type."""
    for system in station.table["systems"].values():
        system["autostart"] = False
    station.start()
    results = (json.loads(line) for run in run_folders(station.data_dir) for line in stored_results(run))
    stored, until_s = {result["id"]: result["type"] for result in results}, time.monotonic() + 60
    while stored.keys() - office.ids and time.monotonic() < until_s:
        time.sleep(0.5)
    return stored


def main(recording, settings, minutes=30.0):
    logging.getLogger("emdaq").setLevel(logging.ERROR)  # each kill leaves a file cut off, as expected
    with tempfile.TemporaryDirectory() as name, Station(Path(name), name=STATION) as station:
        failures = {"the soak itself": True}
        try:
            failures, figures = soak(station, Path(recording).resolve(), Path(settings), 60 * float(minutes))
            print(json.dumps(failures | figures, indent=2))
        finally:
            if failed := any(failures.values()):
                station.log.heal()
                print(station.log.text, file=sys.stderr)
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
