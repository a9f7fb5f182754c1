import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from emdaq_dsp.stream import StreamFormat
from tests.dsp.blocks import assert_same
from tests.dsp.mmr.mmr_record import (
    CHANNELS,
    MEASURED,
    NOISE_NT,
    PARASITIC,
    assert_true_within_error,
    process,
    read,
    readings,
    record,
    schedule,
)

SQUARE = range(1, 20, 2)


@pytest.mark.parametrize("harmonics", [(1,), SQUARE])
@pytest.mark.parametrize("rotation_deg", [-100, 35, 180])
def test_all_six_steps(harmonics, rotation_deg):
    quadrature = np.array([0, -0.1, 0.02])
    stream = StreamFormat(1000.0, (1.0,) * 8, (None,) * 8, tuple(1e-4 * np.arange(8)))
    options = {"harmonics": harmonics, "rotation_deg": rotation_deg, "stream": stream}
    reading = read(record(measured=MEASURED + 1j * quadrature, noise_nt=0, **options), stream=stream)
    wire = np.array([0, 100 / 6.65 * 2.4 / np.hypot(2.4, 6.65), 0])
    half_space = np.array([0, 100 / 6.65 * (35.2 / np.hypot(6.65, 35.2) - 37.6 / np.hypot(6.65, 37.6)), 0])
    assert reading.ground_nt_per_a == pytest.approx(MEASURED - wire, abs=5e-4)
    assert reading.anomaly_nt_per_a == pytest.approx(MEASURED - wire - half_space, abs=5e-4)
    assert reading.quadrature_nt_per_a == pytest.approx(quadrature, abs=5e-4)
    assert reading.parasitic_nt_per_a == pytest.approx(PARASITIC, abs=5e-4)
    assert reading.current_a == pytest.approx(0.2, rel=1e-3)
    assert (reading.rotation_deg - rotation_deg + 180) % 360 == pytest.approx(180, abs=0.01)
    assert (reading.flags, reading.steps, reading.signal_s, reading.time_s) == ([], 2, 6, 3)


@pytest.mark.parametrize(
    ("steps", "step_s", "most_over_limit"), [(2, 5.0, 1.15), (2, 1.0, 1.45), (6, 1.2, 1.35)]
)
def test_errors_are_honest_and_near_the_white_noise_limit(steps, step_s, most_over_limit):
    stream = StreamFormat.uniform(400.0, 8)
    got = [read(record(steps, step_s, seed=k, stream=stream), steps, step_s, stream) for k in range(100)]
    misses = np.array([[each.measured_nt_per_a - MEASURED, each.quadrature_nt_per_a] for each in got])
    scores = misses / np.array([[each.error_nt_per_a] for each in got])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.1)
    assert np.mean(np.abs(scores) < 2) == pytest.approx(0.954, abs=0.025)
    assert misses.std() < most_over_limit * NOISE_NT * np.sqrt(2 / (400 * steps * step_s)) / 0.2
    assert not any(each.flags for each in got)


@pytest.mark.parametrize(
    ("mains_hz", "frequency_hz"), [(50, 25), (60, 25), (60, 30), (50, 21), (50, 8), (50, 75)]
)
def test_a_microtesla_of_hum_does_not_leak(mains_hz, frequency_hz):
    lines = {"mains_hz": mains_hz, "frequency_hz": frequency_hz}
    reading = read(record(2, 5, hum_nt=1000, noise_nt=0.01, **lines), 2, 5, **lines)
    assert reading.measured_nt_per_a == pytest.approx(MEASURED, abs=0.005)
    assert reading.flags == []


@pytest.mark.parametrize("harmonics", [(1,), SQUARE])
def test_spikes_cost_next_to_nothing(harmonics):
    samples, random = record(harmonics=harmonics), np.random.default_rng(1)
    clean = read(samples)
    for at in [0, 2997, *random.integers(0, 5990, 25)]:
        samples[at : at + 3, :3] += np.outer([1, -0.5, 0.2], random.normal(size=3)) * 10 ** random.uniform(
            1, 4
        )
    reading = read(samples)
    assert reading.measured_nt_per_a == pytest.approx(clean.measured_nt_per_a, abs=0.01)
    assert reading.error_nt_per_a == pytest.approx(clean.error_nt_per_a, rel=0.2)
    assert (reading.flags, reading.worth_repeating) == (["spikes"], False)
    assert 150 < reading.spike_samples < 300


@pytest.mark.parametrize("at", [0, 999, 1000, 1001, 2999])
def test_a_spike_is_found_at_the_ends_of_a_piece(at):
    samples = record()
    samples[at, 1] += 50
    assert read(samples).spike_samples == 1


def test_a_burst_and_a_spike_in_the_current_are_left_out():
    samples = record(2, 5)
    samples[2000:2300, :3] += 30 * np.sin(2 * np.pi * 25 * np.arange(300) / 1000)[:, None]
    samples[7000, 6] += 2
    assert_true_within_error(read(samples, 2, 5))


def test_a_noisy_step_does_not_spoil_a_stack():
    samples = record(4)
    samples[:3000, :3] += np.random.default_rng(2).normal(0, 5, (3000, 3))
    assert_true_within_error(read(samples, 4), largest_error=0.03)


def test_a_coarse_digitiser():
    samples = record(noise_nt=1)
    samples[:, :6] = 3.05 * np.round(samples[:, :6] / 3.05)
    reading = read(samples)
    assert_true_within_error(reading, largest_error=0.25)
    assert reading.flags == []


def test_shunts_after_the_switch():
    samples = record()
    before = read(samples)
    assert read(samples, shunts="after_switch").flags == ["not_reversed"]
    samples[3000:, 6:] *= -1
    assert_same([read(samples, shunts="after_switch")], [before])


def test_one_shunt_and_calibrated_channels():
    samples = record()
    expected = read(samples)
    samples[:, 0] = (samples[:, 0] - 20_000) / 4
    channels = {name: channel for name, channel in CHANNELS.items() if name != "current_2"}
    channels |= {
        "bx": {"index": 0, "scale": 4, "zero_offset": -20_000},
        "current_1": {"index": 6, "scale": 1 / 1.02},
    }
    reading = read(samples, channels=channels)
    assert reading.ground_nt_per_a == pytest.approx(expected.ground_nt_per_a, abs=1e-3)
    assert reading.flags == []


def test_each_sensor_has_its_own_depth_turn_and_faults():
    samples = np.hstack([record(), record(rotation_deg=-20, measured=2 * MEASURED)[:, :3]])
    samples[100, 9] = np.nan
    upper, lower = readings(
        process(
            samples,
            stream=StreamFormat.uniform(1000.0, 11),
            channels=CHANNELS | {f"low_{axis}": {"index": 8 + k} for k, axis in enumerate("xyz")},
            sensors=[
                {"x": "bx", "y": "by", "z": "bz"},
                {"x": "low_x", "y": "low_y", "z": "low_z", "offset_m": 0.8},
            ],
        )
    )
    assert (upper.sensor_depth_m, upper.flags, lower.sensor_depth_m, lower.flags) == (17.6, [], 18.4, ["gap"])
    assert_true_within_error(upper)
    assert lower.measured_nt_per_a == pytest.approx(2 * MEASURED, abs=0.1)
    assert lower.wire_nt_per_a[1] == pytest.approx(
        100 / 6.65 * (1.6 / np.hypot(1.6, 6.65) + 0.8 / np.hypot(0.8, 6.65))
    )


def turned(samples, axis, degrees):
    return Rotation.from_euler(axis, degrees, degrees=True).apply(samples)


@pytest.mark.parametrize(
    ("where", "change", "flags", "repeat"),
    [
        (np.s_[1000, 2], lambda _: 1e5, {"clipped", "spikes"}, True),
        (np.s_[1000, 4], lambda _: np.inf, {"clipped", "gap"}, True),
        (np.s_[3000:, 6:], lambda old: old * 1e-3, {"no_current", "missing_polarity"}, True),
        (np.s_[:, :], lambda old: old * 0, {"no_current", "missing_polarity"}, True),
        (
            np.s_[4500:, [0, 1, 2, 6, 7]],
            lambda old: old - (old - old.mean(0)) * [0, 0, 0, 0.2, 0.2],
            {"unsteady_current"},
            True,
        ),
        (np.s_[:, 7], lambda old: old * 0.7, {"shunts_differ"}, False),
        (np.s_[:, 7], lambda old: old * -1.04, {"shunts_differ", "no_current", "missing_polarity"}, True),
        (np.s_[:, :3], lambda old: old * 1.012, {"total_field_differs"}, False),
        (np.s_[:, :3], lambda old: turned(old, "y", 3), {"inclination_differs"}, False),
        (np.s_[3000:, :3], lambda old: turned(old, "z", 2), {"sensor_moving"}, True),
        (
            np.s_[:3000, :3],
            lambda old: turned(old, "z", np.linspace(-1, 1, 3000)[:, None]),
            {"sensor_moving"},
            True,
        ),
    ],
)
def test_faults_are_flagged(where, change, flags, repeat):
    samples = record()
    samples[where] = change(samples[where])
    reading = read(samples)
    assert (set(reading.flags), reading.worth_repeating) == (flags, repeat)


def test_current_at_the_wrong_frequency_gives_no_field_but_is_reported():
    progress, _, reading = process(record(frequency_hz=35))
    assert "no_current" in reading.flags
    assert np.isnan(reading.ground_nt_per_a).all()
    assert progress.current_a == pytest.approx(0.2, rel=1e-3)


def test_a_gap_is_flagged_and_the_rest_is_used():
    reading = read(record(2, 5), 2, 5, gaps=[(2000, 2050)])
    assert (reading.flags, reading.signal_s) == (["gap"], 9.95)
    assert_true_within_error(reading)


def test_a_sensor_on_the_cable_has_no_ground_field():
    reading = read(record(), schedule=[row | {"b_x_m": 6.65, "b_depth_m": 20} for row in schedule()])
    assert (reading.flags, reading.worth_repeating) == (["on_wire"], False)
    assert json.loads(reading.model_dump_json())["ground_nt_per_a"] == [None] * 3
    assert_true_within_error(reading)


def test_incomplete_readings_are_flagged_not_dropped():
    rows = [
        row | {"sensor_depth_m": depth_m} for row, depth_m in zip(schedule(5), [1, 2, 2, 3, 3], strict=True)
    ]
    single, cut_off, absent = readings(process(record(3)[:8500], schedule=rows))
    assert single.flags == ["missing_polarity"]
    assert single.measured_nt_per_a == pytest.approx(MEASURED + PARASITIC, abs=0.15)
    assert cut_off.flags == ["cut_off"]
    assert_true_within_error(cut_off)
    assert absent.flags == ["cut_off", "missing_polarity"]
    assert np.isnan(absent.ground_nt_per_a).all()


def test_steps_too_short_to_reject_the_railway():
    assert read(record(2, 0.6), 2, 0.6).flags == ["missing_polarity", "too_short"]
    assert read(record(2, 0.6, hum_nt=0), 2, 0.6, railway_hz=0).flags == []


SPIKED = record()
SPIKED[[999, 4000], 1] += 500


@given(
    cuts=st.lists(st.integers(0, 6000), max_size=20),
    gap=st.tuples(st.integers(0, 4000), st.integers(1, 2000)),
)
def test_block_boundaries_change_nothing(cuts, gap):
    gaps = [(gap[0], sum(gap))]
    assert_same(process(SPIKED, cuts=cuts, gaps=gaps), process(SPIKED, gaps=gaps))
