import numpy as np
import pytest

from emdaq_drivers.roles import DeviceError
from emdaq_simulators.devices.framed.digitiser import SimulatedFramed
from emdaq_simulators.world import World
from tests.drivers.framed.test_framed import HELLO, command, ok
from tests.drivers.streams import Tones, gaps, read_to, started, values, worst_error_v
from tests.drivers.transcript import Transcript


def front_end(offsets_v, amplitude_v=0):
    return SimulatedFramed(World(), Tones(offsets_v, amplitude_v), rate_hz=500_000, gains=(1, 8, 64))


def greeting(gains):
    return HELLO, ok(1, f'{{"maker":"M","model":"A1","roles":["digitiser"],"gains":{gains}}}')


def test_the_bytes_of_a_gain_change(bench):
    with Transcript([greeting("[8,1]"), (command(2, "gain", '{"channel":1,"gain":8.0}'), ok(2))]) as peer:
        driver = bench.driver({"driver": "framed", "host": "127.0.0.1", "port": peer.port})
        driver.open()
        assert driver.gains() == (1, 8)
        driver.set_gain(1, 8)
        with pytest.raises(DeviceError, match="no gain of 4; it has 1, 8"):
            driver.set_gain(1, 4)


@pytest.mark.parametrize("gains", ["[0,1]", '["1"]', "2"])
def test_senseless_gains_are_an_error(bench, gains):
    with Transcript([greeting(gains)]) as peer:
        driver = bench.driver({"driver": "framed", "host": "127.0.0.1", "port": peer.port})
        driver.open()
        with pytest.raises(DeviceError, match="update its firmware"):
            driver.gains()


def test_a_front_end_without_gains_has_none(bench):
    assert started(bench, SimulatedFramed(World(), Tones(), rate_hz=1000))[0].gains() == ()


def test_values_stay_in_volts_across_a_switch_that_falls_within_the_call(bench):
    device = front_end((0.01, -0.02), amplitude_v=0.1)
    driver, _ = started(bench, device)
    before = driver.now()
    driver.set_gain(1, 64)
    after = driver.now()
    blocks = read_to(driver, after + 1)
    first = next(block for block in blocks if block.format != blocks[0].format)
    assert before <= first.start <= after
    assert first.format.full_scale == pytest.approx((10, 10 / 64))
    assert not gaps(blocks)
    assert worst_error_v(blocks, device) < 1e-6


def test_too_much_gain_clips_and_lasts_into_the_next_stream(bench):
    driver, _ = started(bench, front_end((2, -2, 2)))
    for channel in (0, 1):
        driver.set_gain(channel, 8)
    with pytest.raises(DeviceError, match="no channel 3"):
        driver.set_gain(3, 8)
    stream_format = driver.start()
    first = values(read_to(driver, 1))[0]
    assert first == pytest.approx((1.25, -1.25, 2), rel=1e-6)
    assert (np.abs(first) >= stream_format.full_scale).tolist() == [True, True, False]
