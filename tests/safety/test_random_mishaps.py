"""Seeded random mishaps, while a witness outside the daemon checks the seven rules."""

import numpy as np
import pytest
import soundfile

from tests.safety.bystander import Bystander, differences
from tests.safety.mishaps import Mishaps, transmitting_systems
from tests.safety.systems import LONG_S, Tem
from tests.safety.witness import Halt, Witness

LONGEST_FAULT_S = 3.0
IN_ONE_SYSTEM = ["driver_fault"] * 5 + [
    "halt",
    "command",
    "hand",
    "stall_disk",
    "fill_disk",
    "block_log",
    "lose_broker",
]


@pytest.mark.parametrize("seed", [1, 2])
def test_no_mix_of_mishaps_breaks_a_rule(station, seed):
    with Witness(station, transmitting_systems(station)) as witness:
        station.start()
        mishaps = Mishaps(station, witness, seed, LONGEST_FAULT_S)
        for first in [*IN_ONE_SYSTEM, "kill", "fail_whole_disk"]:
            mishaps.episode(whole_station=True, first=first)
        assert witness.violations() == []
    assert station.interrupt(60) == 0
    assert not any(system.source.on for system in witness.systems)
    assert "Traceback" not in station.log.text


def test_a_recording_arrives_whole_beside_another_systems_mishaps(station, tmp_path):
    times_s = np.arange(200_000) / 1000
    soundfile.write(tmp_path / "hum.wav", 0.5 * np.sin(2 * np.pi * (50 + 1e-4 * times_s) * times_s), 1000)
    (tmp_path / "hum.toml").write_text(
        'method = "lockin"\nfrequencies_hz = [50.0]\nchannels.coil.index = 0\n'
    )
    with (
        Witness(station, transmitting_systems(station)) as witness,
        Bystander(station, tmp_path / "hum.wav", tmp_path / "hum.toml", speed=12) as bystander,
    ):
        station.start()
        bystander.start()
        mishaps = Mishaps(station, witness, 3, LONGEST_FAULT_S)
        for first in reversed(IN_ONE_SYSTEM):
            mishaps.episode(whole_station=False, first=first)
        expected, arrived = bystander.compare(60)
        assert witness.violations() == []
    assert len(expected) > 190
    assert differences(expected, arrived) == 0


def test_the_witness_sees_current_that_follows_a_stop(station):
    """The daemon is started behind the witness's back."""
    system = Tem(station, step_s=LONG_S)
    with Witness(station, [system]) as witness:
        station.start()
        system.run_to_current()
        witness.halts[system].append(Halt("stop", "told"))
        assert system.ask("stop", id="told")["ok"]
        system.run_to_current()
        (violation,) = witness.violations()
    assert violation.startswith("rule 4")
