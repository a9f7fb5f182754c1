"""The broadband estimator, on noise filtered by the closed formula of an anisotropic two-layer earth."""

import pickle

import numpy as np
import pytest

from emdaq_dsp.rmt.broadband import BroadbandEstimator
from emdaq_dsp.rmt.settings import RmtSettings
from emdaq_dsp.stream import Block, StreamFormat
from tests.dsp.blocks import cut

RATE_HZ = 1000.0
MU0 = 4e-7 * np.pi
NAMES = ("hx", "hy", "ex", "ey", "hz", "remote_hx", "remote_hy")
STREAM = StreamFormat.uniform(RATE_HZ, 7)
TIPPER = np.array([0.2 - 0.1j, 0.15j])


def two_layers(frequency_hz, top_ohm_m, bottom_ohm_m):
    top, bottom = (np.sqrt(2j * np.pi * frequency_hz * MU0 * rho) for rho in (top_ohm_m, bottom_ohm_m))
    damping = np.tanh(top / top_ohm_m * 400)
    return top * (bottom + top * damping) / (top + bottom * damping)


def impedance(frequency_hz):
    along, across = two_layers(frequency_hz, 100, 10), two_layers(frequency_hz, 30, 300)
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    turn = np.array([[cos, -sin], [sin, cos]])
    return np.einsum("ij,jk...,lk->il...", turn, np.array([[0 * along, along], [-across, 0 * along]]), turn)


def record(seed, count=30_000, e_noise=0.1, h_noise=0.0, sferics=0):
    rng = np.random.default_rng(seed)
    frequency_hz = np.fft.rfftfreq(count, 1 / RATE_HZ).clip(0.01)
    source = rng.normal(size=(2, count))
    source[:, rng.integers(count, size=sferics)] += 60 * rng.normal(size=(2, sferics))
    colour = frequency_hz**-0.5
    h = np.array([[1, 0], [0.4, 0.8]]) @ np.fft.rfft(source) * colour
    z = impedance(frequency_hz)
    noise = np.fft.rfft(rng.normal(size=(7, count))) * colour
    noise[2:4] *= np.abs(z[0, 1])
    noise *= np.array([h_noise, h_noise, e_noise, e_noise, 0.3 * e_noise, h_noise, h_noise])[:, None]
    return np.fft.irfft(np.vstack([h, np.einsum("ijf,jf->if", z, h), TIPPER @ h, h]) + noise).T.copy()


def fed(blocks, remote=False, **keys):
    channels = {
        name: {"index": index, "unit": "V/m" if name[0] == "e" else "A/m"}
        for index, name in enumerate(NAMES[: 7 if remote else 5])
    }
    estimator = BroadbandEstimator(RmtSettings(source="broadband", channels=channels, **keys), STREAM)
    for block in blocks:
        estimator.feed(block)
    return estimator


def estimate(samples, remote=False):
    return fed(cut(samples, STREAM), remote).estimate()


def misses(result):
    """Of every part of the tensor and the tipper, in standard errors; a row for each band."""
    rows = []
    for band in result.tensor:
        got = np.array([*band.impedance_ohm, (band.tipper_x, band.tipper_y)]) @ [1, 1j]
        off = (got - [*impedance(band.frequency_hz), TIPPER]) / [*band.impedance_error_ohm, band.tipper_error]
        rows.append([*off.real.flat, *off.imag.flat])
    return np.array(rows)


def rho_ratios(result):
    return np.array(
        [
            np.hypot(*b.impedance_ohm[0][1]) ** 2 / abs(impedance(b.frequency_hz)[0, 1]) ** 2
            for b in result.tensor
        ]
    )


def test_a_clean_record_gives_the_earth_though_it_changes_across_each_band():
    result = estimate(record(0, e_noise=0))
    assert len(result.tensor) >= 22
    assert np.abs(rho_ratios(result) - 1).max() < 0.01
    assert [band.strike_deg for band in result.tensor] == pytest.approx([30] * len(result.tensor), abs=0.5)
    assert result.flags == []


@pytest.mark.parametrize("remote", [False, True])
def test_errors_cover_the_truth_as_often_as_they_claim(remote):
    runs = [misses(estimate(record(seed, h_noise=0.1 * remote), remote)) for seed in range(12)]
    everywhere, lowest = np.abs(np.vstack(runs)), np.abs(np.vstack([run[:4] for run in runs]))
    assert 0.63 < (everywhere < 1).mean() < 0.73
    assert 0.92 < (everywhere < 2).mean() < 0.98
    assert 0.58 < (lowest < 1).mean() < 0.78


def test_a_remote_reference_removes_the_bias_of_noisy_coils():
    samples = record(1, h_noise=0.5)
    alone = estimate(samples)
    assert np.median(rho_ratios(alone)) < 0.7
    assert "low_coherence" in alone.flags
    assert np.median(rho_ratios(estimate(samples, remote=True))) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("together", [False, True])
def test_spikes_throughout_every_channel_cost_no_band(together):
    samples, rng = record(2), np.random.default_rng(0)
    clean = estimate(samples)
    places = rng.integers(len(samples), size=(7, 100))
    for column, at in zip(samples.T, places, strict=True):
        column[places[0] if together else at] += 100 * column.std() * rng.choice([-1, 1], 100)
    result = estimate(samples)
    assert result.flags == ["spikes"]
    assert len(result.tensor) == len(clean.tensor)
    assert np.median(np.abs(rho_ratios(result) - rho_ratios(clean))) < 0.01
    assert np.sqrt((misses(result) ** 2).mean()) < 1.3


@pytest.mark.parametrize("columns", [[0, 1], [2, 3], [0, 1, 2, 3]])
def test_a_coherent_burst_over_a_fifth_of_the_record_is_shut_out(columns):
    samples = record(3)
    burst = np.random.default_rng(0).normal(size=(6000, 1))
    samples[9000:15_000, columns] += 30 * burst * samples.std(axis=0)[columns]
    assert np.sqrt((misses(estimate(samples))[-14:] ** 2).mean()) < 1.3


def test_sferics_are_signal():
    result = estimate(record(4, sferics=100))
    assert np.sqrt((misses(result) ** 2).mean()) < 1.3


def test_block_cuts_and_previews_change_nothing():
    samples = record(5, 90_000)
    samples[[16_383, 16_390, 40_000], 0] += 100
    estimator = fed([])
    for block in cut(samples, STREAM, [1, 2, 97, 16_384, 16_401, 70_000], [(80_000, 80_007)]):
        estimator.feed(block)
        estimator.estimate()
    whole = fed(cut(samples, STREAM, gaps=[(80_000, 80_007)]))
    assert estimator.estimate().model_dump_json() == whole.estimate().model_dump_json()


@pytest.mark.parametrize("loss", ["gap", "nan", "inf", "clipped"])
def test_a_loss_costs_only_its_windows(loss):
    samples = record(6)
    clean = estimate(samples)
    samples[12_000:12_050, 2] = {"nan": np.nan, "inf": np.inf}.get(loss, 50.0)
    stream = StreamFormat.uniform(RATE_HZ, 7, full_scale=50.0 if loss == "clipped" else None)
    result = fed(cut(samples, stream, gaps=[(12_000, 12_050)] * (loss == "gap"))).estimate()
    assert len(result.tensor) >= len(clean.tensor) - 4
    assert result.tensor[-1].rho_xy_error_ohm_m == pytest.approx(
        clean.tensor[-1].rho_xy_error_ohm_m, rel=0.05
    )
    assert np.sqrt((misses(result) ** 2).mean()) < 1.3


def test_a_long_record_stacks_in_bounded_memory_past_a_failed_coil():
    estimator, sizes = fed([], band_hz=(60, 400)), []
    for part in range(4):
        samples = record(part, 1 << 17)
        if part == 1:
            samples[:, 0] = np.random.default_rng(9).normal(size=len(samples)) * 20
        estimator.feed(Block(part * (len(samples) + 1), samples, STREAM))
        sizes.append(len(pickle.dumps(estimator)))
    assert max(sizes) < 10e6
    assert np.abs(rho_ratios(estimator.estimate()) - 1).max() < 0.01


@pytest.mark.parametrize("fault", ["short", "silent", "dead coil", "one polarisation"])
def test_no_tensor_is_invented(fault):
    samples = record(7, 100 if fault == "short" else 5000) * (fault != "silent")
    samples[:, 1] = {"dead coil": 0, "one polarisation": 2 * samples[:, 0]}.get(fault, samples[:, 1])
    result = estimate(samples)
    assert (result.tensor, result.flags) == ([], ["no_tensor"])


def test_the_spectrum_is_a_density():
    assert fed([]).spectrum() is None
    spectrum = fed(
        cut(np.random.default_rng(8).normal(size=(40_000, 7)), STREAM), band_hz=(10, 480)
    ).spectrum()
    assert spectrum.frequency_hz == sorted(spectrum.frequency_hz)
    for density in (spectrum.h_a_per_m_per_root_hz, spectrum.e_v_per_m_per_root_hz):
        assert np.array(density) == pytest.approx(np.sqrt(2 * 2 / RATE_HZ), rel=0.15)
