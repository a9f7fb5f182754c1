import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from emdaq_dsp.errors import InputError
from emdaq_dsp.lockin.processor import LockinProcessor
from emdaq_dsp.lockin.settings import LockinSettings
from emdaq_dsp.stream import Block, StreamFormat
from tests.dsp.blocks import assert_same, cut, run


def settings(channel_count=1, **changes):
    channels = {name: {"index": index} for index, name in enumerate("abc"[:channel_count])}
    plain = {"method": "lockin", "frequencies_hz": [50.0], "track_hz": 0.5, "channels": channels}
    return LockinSettings(**plain | changes)


def times(seconds, rate_hz=400):
    return np.arange(round(seconds * rate_hz))[:, None] / rate_hz


def measure(samples, rate_hz=400, cuts=(), gaps=(), stream=None, **changes):
    stream = stream or StreamFormat.uniform(rate_hz, samples.shape[1], full_scale=10.0)
    return run(
        LockinProcessor(settings(samples.shape[1], **changes), stream), cut(samples, stream, cuts, gaps)
    )


def column(samples, name):
    return np.array([getattr(sample, name) for sample in samples])


def wrapped_deg(radians):
    return np.angle(np.exp(1j * radians), deg=True)


@pytest.mark.parametrize(
    ("rate_hz", "nominal_hz", "offset_hz", "track_hz", "output_rate_hz"),
    [
        (400, 50, 0.49, 0.5, 1),
        (44100, 60, -0.3, 0.5, 7.3),
        (1000, 60, 4.7, 5, 0.4),
        (400, 50, 0.2, 0.5, 100),
        (400, 190, -0.4, 0.5, 1),
        (400, 2, -0.8, 1, 2),
    ],
)
def test_no_droop_off_centre(rate_hz, nominal_hz, offset_hz, track_hz, output_rate_hz):
    wave = 3 + 0.7 * np.cos(2 * np.pi * (nominal_hz + offset_hz) * times(14, rate_hz) + 1)
    got = measure(
        wave, rate_hz, frequencies_hz=[nominal_hz], track_hz=track_hz, output_rate_hz=output_rate_hz
    )
    time_s = column(got, "time_s")
    assert len(got) >= 3
    np.testing.assert_allclose(np.diff(time_s), 1 / output_rate_hz)
    np.testing.assert_allclose(column(got, "frequency_hz"), nominal_hz + offset_hz, atol=2e-4, rtol=0)
    np.testing.assert_allclose(column(got, "amplitude"), 0.7, rtol=1e-4)
    expected_deg = wrapped_deg(2 * np.pi * offset_hz * time_s + 1)
    np.testing.assert_allclose(column(got, "phase_deg")[:, 0], expected_deg, atol=0.01)
    assert not any(sample.flags for sample in got)


def test_drifting_mains_and_its_harmonics_are_followed_without_delay():
    time_s = times(30, 1000)
    phase = 2 * np.pi * (59.9 * time_s + 0.003 * time_s**2)
    wave = (1 + 0.01 * time_s) * np.cos(phase) + 0.02 * np.cos(3 * phase)
    got = measure(wave, 1000, frequencies_hz=[180, 60])
    at_s = column(got, "time_s")
    np.testing.assert_allclose(column(got, "frequency_hz"), np.outer(59.9 + 0.006 * at_s, [3, 1]), atol=1e-4)
    np.testing.assert_allclose(column(got, "amplitude"), np.c_[0.02 + 0 * at_s, 1 + 0.01 * at_s], rtol=1e-4)


def test_a_measured_reference_finds_a_line_below_the_noise():
    stream = StreamFormat(400, (1.0, 1.0), (None, None), (0.0, 1e-3))
    phase = 2 * np.pi * 50.31 * (times(400) + stream.delay_s)
    samples = np.cos(phase + np.array([2, 2.5])) * [1, 0.01]
    samples[:, 1] += np.random.default_rng(3).normal(0, 0.1, len(samples))
    got = [sample for sample in measure(samples, stream=stream, reference="a") if sample.channel == "b"]
    mean = np.mean(column(got, "amplitude") * np.exp(1j * np.radians(column(got, "phase_deg"))))
    assert mean == pytest.approx(0.01 * np.exp(0.5j), abs=0.001)
    assert not any(sample.flags for sample in got)


def test_delay_and_scale_at_the_tracked_frequency():
    stream = StreamFormat(400, (1.0, 1.0), (None, None), (0.0, 0.002))
    samples = np.cos(2 * np.pi * 50.4 * (times(5) + stream.delay_s))
    channels = {"coil": {"index": 1, "scale": 20}, "shunt": {"index": 0}}
    coil = measure(samples, stream=stream, channels=channels, reference="shunt")[0]
    assert (coil.channel, coil.amplitude, coil.phase_deg) == (
        "coil",
        [pytest.approx(20, rel=1e-5)],
        [pytest.approx(0, abs=1e-3)],
    )


@pytest.mark.parametrize(("track_hz", "output_rate_hz"), [(0, 4), (0.5, 4), (10, 4), (0.5, 20)])
def test_noise_is_the_scatter_of_the_amplitude(track_hz, output_rate_hz):
    time_s = times(1500 / output_rate_hz)
    samples = np.cos(100 * np.pi * time_s) + np.random.default_rng(4).normal(0, 0.05, time_s.shape)
    got = measure(samples, track_hz=track_hz, output_rate_hz=output_rate_hz)
    assert np.sqrt(np.mean(column(got, "noise") ** 2)) == pytest.approx(
        column(got, "amplitude").std(), rel=0.1
    )


@pytest.mark.parametrize(
    ("hz", "amplitude", "noise"), [(50, 0, 0.1), (50, 0, 0), (50.7, 1, 0.01), (54, 1, 0)]
)
def test_lost_lock(hz, amplitude, noise):
    samples = amplitude * np.cos(2 * np.pi * hz * times(20)) + np.cos(2 * np.pi * 150 * times(20))
    samples += np.random.default_rng(5).normal(0, noise, samples.shape) + np.random.default_rng(6).normal(
        0, 1e-5, samples.shape
    )
    got = measure(samples, frequencies_hz=[50, 150])
    assert {(*sample.flags, *sample.locked) for sample in got} == {("lost_lock", False, True)}


def test_a_comb_of_harmonics_at_a_high_output_rate_is_not_taken_for_noise():
    samples = sum(np.cos(2 * np.pi * 50.1 * k * times(2, 1000) + k) for k in range(1, 8))
    got = measure(samples, 1000, frequencies_hz=[50, 100, 150], output_rate_hz=50)
    np.testing.assert_allclose(column(got, "amplitude"), 1, atol=1e-4)
    assert column(got, "noise").max() < 1e-4
    assert column(got, "locked").all()


def test_a_silent_input_has_lost_lock():
    assert {(*sample.flags, *sample.amplitude) for sample in measure(0 * times(6))} == {("lost_lock", 0)}


def test_gaps_and_clipping_are_flagged_where_they_are():
    samples = np.cos(100 * np.pi * times(20)) * [1, 1]
    samples[5 * 400, 1] = 10
    samples[17 * 400, 0] = np.nan
    got = measure(samples, gaps=[(4000, 4003)])
    assert column(got, "time_s")[::2].tolist() == list(range(2, 19))
    flagged = [(sample.time_s, sample.channel, *sample.flags) for sample in got if sample.flags]
    assert flagged == [
        *((time_s, "b", "clipped") for time_s in (4, 5, 6)),
        *((time_s, name, "gap") for time_s in (9, 10, 11) for name in "ab"),
        *((time_s, "a", "gap") for time_s in (16, 17, 18)),
    ]
    assert all(np.isnan(sample.amplitude[0]) == ("gap" in sample.flags) for sample in got)


def test_a_gap_of_a_year_costs_nothing_and_keeps_the_phase():
    stream, year_s = StreamFormat.uniform(400, 1), 365 * 86400
    samples = np.cos(100 * np.pi * times(6) + 1)
    got = run(
        LockinProcessor(settings(), stream), [Block(0, samples, stream), Block(400 * year_s, samples, stream)]
    )
    good = [sample for sample in got if not sample.flags]
    assert len(got) < 15
    assert [sample.time_s for sample in good] == [2, 3, 4, year_s + 2, year_s + 3, year_s + 4]
    np.testing.assert_allclose(column(good, "phase_deg"), np.degrees(1), atol=1e-3)


@given(
    cuts=st.lists(st.integers(0, 6000), max_size=20),
    gap=st.tuples(st.integers(1, 3000), st.integers(1, 2990)),
    output_rate_hz=st.sampled_from([1, 2.7]),
    reference=st.sampled_from([None, "b"]),
)
def test_block_boundaries_change_nothing(cuts, gap, output_rate_hz, reference):
    samples = np.cos(2 * np.pi * 50.2 * times(15)) + np.random.default_rng(6).normal(0, 0.1, (6000, 2))
    samples[[900, 5100], 0] = 10
    options = {"gaps": [(gap[0], sum(gap))], "output_rate_hz": output_rate_hz, "reference": reference}
    assert_same(measure(samples, cuts=cuts, **options), measure(samples, **options))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": "aa"}, "did you mean 'a'"),
        ({"frequencies_hz": [50, 50]}, "twice"),
        ({"frequencies_hz": [50, 50.8]}, "track_hz below 0.4"),
        ({"track_hz": 50}, "down to 0 Hz"),
        ({"frequencies_hz": [199.8]}, "half the sampling rate"),
        ({"output_rate_hz": 500}, "above the sampling rate"),
        ({"window_s": 0.01}, "longer than 0.16"),
        ({"channels": {"a": {"index": 1}}}, "index 1 does not exist"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises((InputError, ValidationError), match=message):
        LockinProcessor(settings(**changes), StreamFormat.uniform(400, 1))
