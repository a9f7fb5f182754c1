"""The peak from which the automatic gain is chosen, in the simulated scene's mains and sferics."""

import numpy as np
import pytest

from emdaq.methods.tem.procedure import probe_stacks
from emdaq_dsp.stream import Block, StreamFormat
from emdaq_dsp.tem import events
from emdaq_dsp.tem.processor import TemProcessor
from emdaq_dsp.tem.settings import TemSettings
from emdaq_simulators.circuit import Excitation
from emdaq_simulators.scenes.tem import RATE_HZ, Profile
from emdaq_simulators.world import World

MAINS_CYCLE_S = 0.02


def probe(seed, segment, start_s, range_v=10.0):
    """The peak fraction of a probe whose transmitter starts at this time."""
    scene = Profile(World(seed, speed=0.0))
    settings = TemSettings(**scene.system["settings"])
    plan = settings.plans()[segment]
    pulse = {"ramp_on_s": plan.settings.ramp_on_s or 100e-6, "ramp_off_s": plan.ramp_off_s}
    scene.circuit.excite(
        Excitation("bipolar", plan.base_frequency_hz, plan.settings.current_a, start_s, **pulse)
    )
    first = round((start_s + 4 * plan.half_period_s) * RATE_HZ)
    count = round((probe_stacks(plan) + 1) * plan.half_period_s * RATE_HZ)
    stream = StreamFormat(RATE_HZ, (1.0, 1.0), (range_v, 10.0), (0.0, 0.0))
    processor = TemProcessor(settings, stream)
    processor.mark(events.begin_event(first, segment, "probe", {}))
    processor.mark(events.end_event(first + count))
    volts = scene.volts(first / RATE_HZ, count, RATE_HZ).clip([-range_v, -10], [range_v, 10])
    return processor.feed(Block(first, volts, stream))[-1].peak_fraction["z"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_high_moments_peak_does_not_follow_the_phase_of_the_mains(seed):
    # The gain puts the probe's peak between 0.125 and 0.5, so a stack within 20 % is between 0.1 and 0.6.
    peaks = [probe(seed, "high", start_s) for start_s in np.arange(8) / 8 * MAINS_CYCLE_S]
    assert max(peaks) < 1.2 * min(peaks)


def test_the_peak_reaches_one_only_if_samples_are_clipped():
    worst_v = 10 * probe(1, "high", 0.0)
    starts_s = np.arange(4) / 8 * MAINS_CYCLE_S
    assert 0.9 < min(probe(1, "high", start_s, 0.95 * worst_v) for start_s in starts_s) < 1
    assert probe(1, "high", 0.0, 0.3 * worst_v) == 1
