from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emdaq_dsp.clipping import clipped_samples
from emdaq_dsp.lockin.kernel import LockinKernel, kaiser_window
from emdaq_dsp.stream import Block, StreamFormat
from tests.dsp.blocks import cut

RATE_HZ = 10_000.0
MONO = StreamFormat.uniform(RATE_HZ, 1)
WINDOW = kaiser_window(400)
TIME_S = np.arange(3000)[:, None] / RATE_HZ


def demodulate(blocks, frequencies_hz, dtype=np.float64, **options):
    kernel = LockinKernel(blocks[0].format, frequencies_hz, 100, WINDOW, dtype=dtype, **options)
    outputs = [kernel.feed(block) for block in blocks]
    return np.concatenate([each.time_s for each in outputs]), np.concatenate(
        [each.values for each in outputs]
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-6)])
def test_equals_mixing_and_convolution(dtype, tolerance):
    samples = np.random.default_rng(1).integers(-32768, 32767, (3000, 3), dtype=np.int16)
    stream = StreamFormat.uniform(RATE_HZ, 3, scale=2**-15)
    _, values = demodulate(cut(samples, stream), [1234.5, 3001.0], dtype)
    for line, hz in enumerate([1234.5, 3001.0]):
        mixed = samples * 2**-14 * np.exp(-2j * np.pi * hz * TIME_S)
        for channel in range(3):
            expected = np.convolve(mixed[:, channel], WINDOW / WINDOW.sum(), "valid")[::100]
            np.testing.assert_allclose(values[:, channel, line], expected, atol=tolerance, rtol=0)


@given(
    cuts=st.lists(st.integers(0, 3000), max_size=30),
    gap=st.tuples(st.integers(0, 2000), st.integers(1, 900)),
    origin=st.integers(-150, 150),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_block_boundaries_change_nothing(cuts, gap, origin, dtype):
    samples = np.random.default_rng(2).integers(-1000, 1000, (3000, 2), dtype=np.int16)
    stream, gaps = StreamFormat.uniform(RATE_HZ, 2, scale=1e-3), [(gap[0], sum(gap))]
    whole = demodulate(cut(samples, stream, gaps=gaps), [0, 777.7], dtype, origin=origin)
    pieces = demodulate(cut(samples, stream, cuts, gaps), [0, 777.7], dtype, origin=origin)
    np.testing.assert_array_equal(pieces[0], whole[0])
    np.testing.assert_allclose(pieces[1], whole[1], atol=10 * np.finfo(dtype).eps, rtol=0)


def test_a_block_larger_than_a_batch():
    samples = np.cos(2 * np.pi * 1000 * np.arange(300_050)[:, None] / RATE_HZ)
    _, values = demodulate(cut(samples, MONO, [30]), [1000])
    assert len(values) == 2997
    np.testing.assert_allclose(values, 1, atol=1e-5)


def test_phase_holds_after_a_year():
    start, hz = 365 * 86400 * 10_000 + 17, 1234.567
    first_turns = float(Fraction(hz) * start / 10_000 % 1)
    samples = np.cos(2 * np.pi * (hz * TIME_S + first_turns) + 0.3)
    _, values = demodulate(cut(samples, MONO, start=start), [hz])
    np.testing.assert_allclose(values, np.exp(0.3j), atol=2e-6)


def test_time_stamps_have_no_delay():
    time_s, values = demodulate(cut((1 + 5 * TIME_S) * np.cos(2000 * np.pi * TIME_S), MONO), [1000])
    np.testing.assert_allclose(values[:, 0, 0], 1 + 5 * time_s, atol=1e-5)


def test_channel_delay_is_taken_out():
    stream = StreamFormat(RATE_HZ, (1.0, 1.0), (None, None), (0.0, 4e-5))
    _, values = demodulate(cut(np.cos(2000 * np.pi * (TIME_S + stream.delay_s) + 1), stream), [1000])
    np.testing.assert_allclose(values, np.exp(1j), atol=1e-5)


def test_a_picotesla_on_the_earths_field():
    _, values = demodulate(cut(50_000 + 1e-3 * np.cos(2 * np.pi * 130 * TIME_S), MONO), [130, 0])
    np.testing.assert_allclose(values[:, 0, 0], 1e-3, rtol=1e-4)
    np.testing.assert_allclose(values[:, 0, 1], 50_000, rtol=1e-11)


def test_response_is_the_gain_off_centre():
    time_s, values = demodulate(cut(np.cos(2 * np.pi * 1020 * TIME_S), MONO), [1000])
    gain = LockinKernel(MONO, [1000], 100, WINDOW).response([20])[0, 0]
    assert 0.5 < gain < 0.8
    np.testing.assert_allclose(values[:, 0, 0], gain * np.exp(2j * np.pi * 20 * time_s), atol=1e-5)


def test_windows_that_touch_a_gap_are_left_out():
    time_s, values = demodulate(cut(np.cos(2000 * np.pi * TIME_S), MONO, gaps=[(1000, 1001)]), [1000])
    assert np.round(time_s * RATE_HZ - 199.5).tolist() == [*range(0, 601, 100), *range(1100, 2601, 100)]
    np.testing.assert_allclose(values, 1, atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_missing_sample_spoils_only_its_channel_and_windows(bad):
    samples = np.ones((3000, 2))
    samples[1050, 1] = bad
    _, values = demodulate(cut(samples, StreamFormat.uniform(RATE_HZ, 2)), [1000])
    assert np.argwhere(np.isnan(values[..., 0])).tolist() == [[7, 1], [8, 1], [9, 1], [10, 1]]


def test_gain_switched_inside_a_row():
    samples = np.cos(2000 * np.pi * TIME_S)
    louder = StreamFormat.uniform(RATE_HZ, 1, scale=0.125)
    _, values = demodulate([Block(0, samples[:1033], MONO), Block(1033, 8 * samples[1033:], louder)], [1000])
    np.testing.assert_allclose(values, 1, atol=1e-5)


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="whole rows"):
        LockinKernel(MONO, [1000], 300, WINDOW)
    with pytest.raises(ValueError, match="symmetric"):
        LockinKernel(MONO, [1000], 100, WINDOW[:300])
    with pytest.raises(ValueError, match="below 5000"):
        LockinKernel(MONO, [5000], 100, WINDOW)
    with pytest.raises(ValueError, match="fed before"):
        demodulate([Block(0, TIME_S, MONO), Block(2999, TIME_S, MONO)], [1000])


def test_clipping_is_found_at_both_ends_of_the_range():
    scale = 10 / 32768
    stream = StreamFormat(RATE_HZ, (scale, scale), (32767 * scale, None), (0.0, 0.0))
    samples = np.array([[32766, 32767], [32767, 0], [-32768, 0]], np.int16)
    assert clipped_samples(Block(0, samples[:1], stream)) is None
    assert np.argwhere(clipped_samples(Block(0, samples, stream))).tolist() == [[1, 0], [2, 0]]


@pytest.mark.parametrize("parts", [1, 2, 3, 5])
@pytest.mark.parametrize("decimation", [2, 7, 100, 101])
def test_folding_holds_for_odd_and_even_lengths(decimation, parts):
    samples = np.random.default_rng(3).normal(size=(3000, 1))
    window = kaiser_window(parts * decimation)
    kernel = LockinKernel(MONO, [0.0, 2345.6], decimation, window, dtype=np.float64)
    values = np.concatenate([kernel.feed(block).values for block in cut(samples, MONO, [3, 50, 1234])])
    pieces = np.lib.stride_tricks.sliding_window_view(samples[:, 0], len(window))[::decimation]
    lags_s = (np.arange(len(window)) - (len(window) - 1) / 2) / RATE_HZ
    weights, wave = window / window.sum(), np.exp(-2j * np.pi * 2345.6 * lags_s)
    leak = (weights @ wave).real
    turns = np.exp(-2j * np.pi * 2345.6 * (np.arange(len(pieces)) * decimation / RATE_HZ - lags_s[0]))
    np.testing.assert_allclose(values[:, 0, 0], pieces @ weights, atol=1e-12)
    expected = 2 * turns * (pieces @ (weights * (wave - leak))) / (1 - leak**2)
    np.testing.assert_allclose(values[:, 0, 1], expected, atol=1e-9)
