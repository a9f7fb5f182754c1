import numpy as np
import pytest

from emdaq_dsp.current_meter import CurrentMeter
from emdaq_dsp.settings import Channel
from emdaq_dsp.stream import Block, StreamFormat

SHUNTS = [Channel(index=0, scale=0.1), Channel(index=1, scale=0.1)]
WAVES = {
    "sine": np.sin,
    "square": lambda phase: np.sign(np.sin(phase)),
    "bipolar": lambda phase: np.sign(np.sin(phase)) * (np.sin(2 * phase) > 0),
}


def measure(current_a, frequency_hz, rate_hz, *, sine=True, block=997, skip=()):
    volts, stream = np.outer(current_a, (10, -10)) + 3.0 * np.array([1, 0]), StreamFormat.uniform(rate_hz, 2)
    meter = CurrentMeter(SHUNTS, frequency_hz, rate_hz, 0, sine=sine)
    starts = [start for n, start in enumerate(range(0, len(volts), block)) if n not in skip]
    return [each for at in starts for each in meter.feed(Block(at, volts[at : at + block], stream))]


@pytest.mark.parametrize("shape", WAVES)
@pytest.mark.parametrize(("frequency_hz", "rate_hz"), [(25.0, 1e3), (1.0, 1e3), (8000.0, 1e6)])
def test_the_peak_is_found_through_an_offset_and_spikes(shape, frequency_hz, rate_hz):
    current_a = 0.2 * WAVES[shape](2 * np.pi * frequency_hz * np.arange(2 * rate_hz) / rate_hz + 0.01)
    current_a[::211] = 50
    measured = measure(current_a, frequency_hz, rate_hz, sine=shape == "sine")
    assert len(measured) == (2 if frequency_hz == 1 else 8)
    assert np.array(measured) == pytest.approx(0.2, rel=0.05)


def test_the_result_does_not_depend_on_the_blocks():
    current_a = np.random.default_rng(1).normal(size=40_000)
    assert measure(current_a, 25.0, 2e4, block=7) == measure(current_a, 25.0, 2e4, block=40_000)


def test_a_gap_or_a_nan_is_never_taken_for_an_open_circuit():
    current_a = np.sin(2 * np.pi * 25 * np.arange(2000) / 1e3)
    current_a[1900] = np.nan
    measured = measure(current_a, 25.0, 1e3, block=100, skip=range(3, 9))
    assert [each.at_most_a for each in measured] == pytest.approx([1] * 4, rel=0.02)
