"""The bytes here are written from the formats in docs/drivers-sensors.md."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emdaq_drivers.roles import DeviceError, Measurement
from emdaq_drivers.sensors.geometrics import CounterDecoder
from emdaq_drivers.sensors.lightware import BinaryDecoder, TextDecoder
from emdaq_simulators.devices.sensors.geometrics import SimulatedCounter
from emdaq_simulators.devices.sensors.lightware import SimulatedLaser
from emdaq_simulators.world import World
from tests.drivers.transcript import Transcript
from tests.waiting import wait_until

SIMULATED = {
    "sf11": (lambda world: SimulatedLaser(world, lambda _: 35.27, "sf11"), "height_m", 35.27),
    "sf30": (lambda world: SimulatedLaser(world, lambda _: 35.27, "sf30"), "height_m", 35.27),
    "sf11-lost": (lambda world: SimulatedLaser(world, lambda _: 121.0, "sf11"), "height_m", None),
    "sf30-lost": (lambda world: SimulatedLaser(world, lambda _: 400.0, "sf30"), "height_m", None),
    "counter": (lambda world: SimulatedCounter(world, lambda _: 49_600.125), "field_nt", 49_600.125),
}


def decoded(decoder, stream, cut):
    return [found.values for piece in (stream[:cut], stream[cut:]) for found in decoder.feed(piece)]


def test_the_sf11_is_asked_for_each_height_and_again_if_it_says_nothing(bench):
    with Transcript([(b"d", b""), (b"d", b"35.20\r\n"), (b"d", b" 130.00\r\n")], serial=True) as peer:
        laser = bench.driver({"driver": "lightware", "model": "sf11", "port": peer.serial_port})
        laser.open()
        assert laser.read() == Measurement("altitude", {"height_m": 35.2})
        assert wait_until(laser.read) == Measurement("altitude", {"height_m": None})


@given(st.integers(0, 70))
def test_text_heights(cut):
    stream = b"0.20\r120.00\r\n160.00\r\n230.00\r\n250.00\r\n-1.00\r\n3\xff.20\r\n0.00\r\n  7.05\r"
    heights_m = [values["height_m"] for values in decoded(TextDecoder(), stream, cut)]
    assert heights_m == [0.2, 120.0, None, None, None, None, None, 7.05]


@given(st.integers(0, 10))
def test_binary_heights_find_their_first_byte(cut):
    stream = bytes.fromhex("40 9b40 9b e548 fd00 8014")
    heights_m = [values["height_m"] for values in decoded(BinaryDecoder(), stream, cut)]
    assert heights_m == [35.2, None, None, 0.2]


@given(st.integers(0, 100))
def test_counter_records(cut):
    stream = b"27,1234\r\n$ 54369.127,1234\r\nC0010\r\n$ 5436.127,1234\r\n$100078.835,9999,0042\r\n"
    assert decoded(CounterDecoder(), stream + b"$ 00000.000,0003\r\n", cut) == [
        {"field_nt": 54369.127, "signal_v": 0.6171},
        {"field_nt": 100078.835, "signal_v": 5.0, "analogue_1_counts": 42},
        {"field_nt": None, "signal_v": 0.0015},
    ]


@pytest.mark.parametrize("kind", SIMULATED)
def test_each_over_a_serial_line_until_it_falls_silent(bench, kind):
    simulator, key, value = SIMULATED[kind]
    device = simulator(World(speed=5))
    driver = bench.driver(bench.start(device), timeout_s=0.5)
    for _ in range(2):
        driver.open()
        assert wait_until(driver.read).values[key] == value
    device.faults.silent = True
    with pytest.raises(DeviceError, match="sent nothing"):
        wait_until(lambda: driver.read() and False)
