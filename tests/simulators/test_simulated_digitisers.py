import asyncio

import numpy as np
import pytest

from emdaq_drivers.framed.codec import encode_command
from emdaq_drivers.framed.connection import Refused
from emdaq_drivers.roles import DeviceError
from emdaq_simulators.devices.digitisers.labjack_t7 import SimulatedT7
from emdaq_simulators.devices.framed.digitiser import SimulatedFramed
from emdaq_simulators.world import MAX_LEAD_S, World
from tests.drivers.streams import Tones, gaps, read_to, started, values, worst_error_v
from tests.waiting import eventually, wait_until

both = pytest.mark.parametrize("simulator", [SimulatedFramed, SimulatedT7])


async def standstill_s(world):
    """The world's time once it has stopped, as seen over many of a simulator's ticks."""
    seen = []
    await eventually(lambda: seen.append(world.now_s()) or (len(seen) > 20 and seen[-20] == seen[-1]))
    return seen[-1]


async def time_passes(world, duration_s):
    end_s = world.now_s() + duration_s
    await eventually(lambda: world.now_s() > end_s)


def phasors(samples, frequency_hz, rate_hz):
    turns = 2 * np.pi * frequency_hz * np.arange(len(samples)) / rate_hz
    design = np.column_stack([np.cos(turns), -np.sin(turns), np.ones(len(samples))])
    real, imaginary, _ = np.linalg.lstsq(design, samples)[0]
    return real + 1j * imaginary


@both
def test_a_fast_world_waits_for_a_slow_client_and_nothing_is_lost(bench, simulator):
    device = simulator(World(speed=100), Tones(), rate_hz=10000)
    driver, _ = started(bench, device)
    stopped_s = bench.run(standstill_s(device.world)) - device.started_s
    blocks = read_to(driver, (stopped_s + 3) * 10000)
    assert not gaps(blocks)
    assert worst_error_v(blocks, device) < 2e-3
    if simulator is SimulatedFramed:
        assert stopped_s == pytest.approx(MAX_LEAD_S)


@both
def test_the_world_goes_on_without_a_client_that_takes_nothing(bench, simulator):
    device = simulator(World(speed=100), Tones(), rate_hz=10000)
    device.patience_s = 0.1
    started(bench, device)
    bench.run(time_passes(device.world, 60))
    assert device.streaming


@both
def test_the_world_goes_on_at_once_when_the_line_is_dropped(bench, simulator):
    device = simulator(World(speed=100), Tones(), rate_hz=1000)
    device.patience_s = float("inf")
    started(bench, device)
    bench.run(device.hang_up())
    bench.run(time_passes(device.world, 5))
    assert device.streaming == (simulator is SimulatedT7)


def test_a_client_that_comes_back_too_late_sees_a_gap(bench):
    device = SimulatedFramed(World(speed=100), Tones(), rate_hz=1000, transport="serial")
    device.patience_s = 0.1
    driver, _ = started(bench, device)
    bench.run(time_passes(device.world, 5))
    device.patience_s = 30
    blocks = read_to(driver, driver.now() + 1)
    assert sum(count for _, count in gaps(blocks)) > 3000
    assert worst_error_v(blocks, device) < 1e-6


@pytest.mark.parametrize("bits", [16, 24, 32])
def test_the_framed_converter_rounds_to_the_nearest_step_and_clips(bench, bits):
    step_v = 4 / 2**bits
    signal = Tones((100.4 * step_v, -100.6 * step_v, 3, -3), 0)
    driver, stream_format = started(
        bench, SimulatedFramed(World(), signal, rate_hz=1000, bits=bits, range_v=2)
    )
    block = wait_until(driver.read)
    assert stream_format.scale == (step_v,) * 4
    assert block.samples[0].tolist() == [100, -101, 2 ** (bits - 1) - 1, -(2 ** (bits - 1))]
    assert (abs(block.values()[0]) >= stream_format.full_scale).tolist() == [False, False, True, True]


def test_megahertz_blocks_are_split_into_frames(bench):
    device = SimulatedFramed(World(), Tones(frequency_hz=1e5), rate_hz=2e6, bits=16)
    blocks = read_to(started(bench, device)[0], 200_000)
    assert not gaps(blocks)
    assert worst_error_v(blocks, device) < 1.6e-4


@pytest.mark.parametrize("transport", ["tcp", "serial"])
def test_a_damaged_frame_is_one_gap_and_a_reboot_is_noticed(bench, caplog, transport):
    device = SimulatedFramed(World(speed=100), Tones(), rate_hz=1000, transport=transport)
    driver, _ = started(bench, device)
    device.damage_next_frame()
    blocks = read_to(driver, driver.now() + 4000)
    assert len(gaps(blocks)) == 1
    assert worst_error_v(blocks, device) < 1e-6
    assert "damaged data" in caplog.text
    bench.run(device.reboot())
    with pytest.raises(DeviceError, match="rebooted"):
        read_to(driver, float("inf"))
    driver.open()
    driver.start()
    assert wait_until(driver.read).start == 0


def test_a_further_command_can_switch_a_gain_in_mid_stream(bench):
    device = SimulatedFramed(World(), Tones(amplitude_v=0.5), rate_hz=1000)

    def set_range(arguments):
        device.ranges_v[arguments["channel"]] = arguments["range_v"]
        return {}

    device.commands["range"] = set_range
    driver, before = started(bench, device)
    driver.connection.command("range", {"channel": 1, "range_v": 1.0})
    with pytest.raises(Refused, match="unknown command"):
        driver.connection.command("transmit")
    blocks = read_to(driver, driver.now() + 1)
    assert blocks[0].format == before
    assert blocks[-1].format.scale == (10 / 2**23, 1 / 2**23)
    assert not gaps(blocks)
    assert worst_error_v(blocks, device) < 1e-6


def test_the_framed_device_finds_a_command_behind_garbage(bench):
    table = bench.start(SimulatedFramed(World(), Tones(), rate_hz=1000))

    async def greet():
        reader, writer = await asyncio.open_connection(table["host"], table["port"])
        damaged = encode_command(1, "hello", {}).replace(b"hello", b"jello")
        writer.write(b"\xa5EMQ noise" + damaged + encode_command(2, "hello", {}))
        reply = await reader.readuntil(b"maker")
        writer.close()
        return reply

    assert b'"seq": 2, "ok"' in bench.run(greet())


@pytest.mark.parametrize(("rate_hz", "delay_s"), [(3000, 15e-6), (12000, 8e-6)])
def test_the_t7s_declared_delays_are_those_in_the_phase_of_its_samples(bench, rate_hz, delay_s):
    device = SimulatedT7(World(speed=100), Tones([0] * 7, 9, 1000), rate_hz=rate_hz)
    driver, stream_format = started(bench, device)
    lines = phasors(values(read_to(driver, 3000)), 1000, stream_format.rate_hz)
    np.testing.assert_allclose(np.angle(lines / lines[0]) / (2e3 * np.pi), stream_format.delay_s, atol=2e-9)
    np.testing.assert_allclose(np.diff(stream_format.delay_s), delay_s)
    np.testing.assert_allclose(abs(lines), 9, rtol=1e-5)
    assert stream_format.rate_hz == device.rate_hz != rate_hz


def test_the_t7_gives_whole_counts_with_a_count_of_noise(bench):
    driver, _ = started(bench, SimulatedT7(World(speed=100), Tones((5,), 0), rate_hz=10000))
    volts = values(read_to(driver, 10000))
    np.testing.assert_allclose(np.diff(np.unique(volts)).min(), 316e-6, rtol=0.01)
    assert volts.std() == pytest.approx(316e-6 * np.sqrt(1 + 1 / 12), rel=0.05)
    assert volts.mean() == pytest.approx(5, abs=2e-5)


def test_the_t7_measures_differences_on_a_small_range(bench):
    device = SimulatedT7(World(), Tones((2.0, 1.95, 1.0, 1.03), 0), rate_hz=500)
    driver, _ = started(bench, device, inputs=[2, 0], differential=True, range_v=0.1, channel_delay_s=215e-6)
    np.testing.assert_allclose(values(read_to(driver, 20)).mean(axis=0), [-0.03, 0.05], atol=1e-5)


def test_t7_gaps_keep_their_place_in_packets_that_split_scans(bench):
    device = SimulatedT7(World(speed=100), Tones([0] * 7), rate_hz=5000)
    driver, _ = started(bench, device)
    blocks = []
    for count in (1, 7, 1000):
        device.lose_samples(count)
        found = len(gaps(blocks))
        while len(gaps(blocks)) == found:
            blocks.append(wait_until(driver.read))
    assert [count for _, count in gaps(blocks)] == [1, 7, 1000]
    assert worst_error_v(blocks, device) < 2e-3


@pytest.mark.parametrize(
    ("settings", "lost", "code"),
    [({}, 70000, "2943"), ({"resolution_index": 8, "channel_delay_s": 1e-6}, 0, "2942")],
)
def test_the_t7_ends_a_stream_that_it_cannot_keep(bench, settings, lost, code):
    device = SimulatedT7(World(speed=100), Tones(), rate_hz=10000)
    driver, _ = started(bench, device, **settings)
    device.lose_samples(lost)
    with pytest.raises(DeviceError, match=code):
        read_to(driver, float("inf"))
    driver.stop()
