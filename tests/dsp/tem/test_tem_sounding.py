import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from scipy.signal import lfilter
from scipy.special import gammainc

from emdaq.recording.runs import RunHeader
from emdaq_dsp.positions import Located
from emdaq_dsp.stream import Event
from emdaq_dsp.tem.deconvolution import gate_factors
from emdaq_dsp.tem.results import TemSounding
from emdaq_dsp.tem.sounding import make_sounding
from emdaq_dsp.tem.survey import Decay, GatedSegment, Segment
from tests.dsp.tem.tem_decays import (
    MU0,
    changed,
    gated,
    half_space,
    noisy,
    polarisable,
    reversing,
    segment,
    square,
    thin_sheet,
)

LOOP = square(50)
GROUND = half_space(30, 50)


def sounding(*segments, geometry=LOOP, **fields):
    return make_sounding("1", geometry, segments, **fields)


def flagged(result, flag):
    return [gate for gate, flags in enumerate(result.gate_flags) if flag in flags]


@pytest.mark.parametrize(
    "step", [half_space(1, 100), GROUND, half_space(300, 100), thin_sheet(5, 20, 100), reversing(100, 100)]
)
@pytest.mark.parametrize(
    "part",
    [segment(3e-6, 32), segment(5e-5, 30, lowpass_hz=(3e5, 3e5)), segment(1.36e-4, 25, taper=0.5, turns=4)],
)
def test_the_step_response_is_restored_on_strong_gates(step, part):
    clean = gated(step, part, error=1e-11)
    result = sounding(noisy(clean, np.random.default_rng(1)))
    decay, true = clean.decays["z"], part.turns * step(clean.time_s)
    strong = (clean.time_s > 1.5 * part.ramp_off_s) & (np.abs(decay.measured) > 300 * decay.error)
    strong &= (decay.measured / true > 0.25) & (decay.measured / true < 1.5)
    assert strong.sum() >= 2
    assert np.array(result.step_v_per_am2)[strong] == pytest.approx(true[strong], rel=0.02, abs=0)


def test_step_errors_cover_the_truth_and_noise_raises_no_flag():
    clean, rng = gated(GROUND, segment(5e-5), error=1e-9), np.random.default_rng(2)
    results = [sounding(noisy(clean, rng)) for _ in range(100)]
    scores = [(r.step_v_per_am2 - GROUND(clean.time_s)) / r.step_error_v_per_am2 for r in results]
    assert 0.65 < np.mean(np.abs(scores) < 1) < 0.9
    assert np.mean(np.abs(scores) < 2) > 0.94
    assert not any(result.flags for result in results)
    assert all(18 in flagged(result, "below_noise") for result in results[:10])


def test_errors_cover_a_decay_that_is_still_strong_at_the_last_gate_and_steepens_after_it():
    step = polarisable(100, 100)
    clean = gated(step, segment(5e-5, 30), error=1e-11)
    result = sounding(noisy(clean, np.random.default_rng(4)))
    assert np.abs((result.step_v_per_am2 - step(clean.time_s)) / result.step_error_v_per_am2).max() < 3


def test_filters_soon_after_the_ramp_match_a_simulated_circuit():
    part = Segment(name="low", current_a=1, ramp_off_s=4e-6, lowpass_hz=(1e5, 1e5, 3e5))
    step_s, tau_s = 1e-9, 5e-6
    time_s = np.arange(-4e-6, 2e-5, step_s) + step_s / 2
    signal = np.exp(-np.maximum(time_s, 0) / tau_s) - np.exp(-(time_s + 4e-6) / tau_s)
    signal *= tau_s / 4e-6
    for hz in part.lowpass_hz:
        keep = np.exp(-2 * np.pi * hz * step_s)
        signal = lfilter([(1 - keep) / 2] * 2, [1, -keep], signal)
    edges = np.array([1e-6, 2e-6, 5e-6, 1.5e-5])
    means = [signal[(time_s > a) & (time_s < b)].mean() for a, b in pairwise(edges)]
    gates = GatedSegment(part, edges[:-1], edges[:-1], edges[1:], {})
    assert gate_factors(gates, np.array([tau_s]))[:, 0] == pytest.approx(means, rel=2e-3)


@pytest.mark.parametrize("gain", [1.0, 1.08])
def test_moments_merge_and_their_disagreement_is_measured(gain):
    rng = np.random.default_rng(3)
    low = gated(GROUND, segment(3e-6, 185, "low"), 1e-5, 6e-4, 16, error=1e-11)
    high = gated(GROUND, segment(5e-5, 42, "high", turns=4), 1e-4, 3e-3, 14, error=1e-11)
    high = changed(high, measured=gain * high.decays["z"].measured)
    result = sounding(noisy(low, rng), noisy(high, rng))
    (overlap,) = result.overlaps
    assert overlap.difference_percent == pytest.approx(100 * (gain - 1), abs=0.5)
    assert result.flags == (["segments_disagree"] if gain > 1 else [])
    assert result.gate_segment == [0] * 16 + [1] * 14
    if gain == 1:
        true = np.append(GROUND(low.time_s), 4 * GROUND(high.time_s))
        assert result.step_v_per_am2[:25] == pytest.approx(true[:25], rel=0.01, abs=0)


def test_bad_gates_are_flagged_and_kept_but_do_not_reach_the_fit():
    clean = gated(GROUND, segment(1e-5))
    measured, index = clean.decays["z"].measured.copy(), np.arange(19)
    measured[[0, 1, 6, 9]] = 1.0, -1.0, np.nan, -1.0
    bad = changed(clean, measured=measured, clipped=index == 1, masked=index == 9)
    result = sounding(replace(bad, open_s=np.where(index, bad.open_s, -1e-6), flags=("gap",)))
    assert [flagged(result, flag) for flag in ("in_ramp", "clipped", "missing", "masked")] == [
        [0],
        [1],
        [6],
        [9],
    ]
    assert result.flags == ["gap", "clipped", "in_ramp"]
    assert result.measured_v_per_am2[9] == -1
    assert np.isnan(result.step_v_per_am2[:2]).all()
    assert result.step_v_per_am2[2:13] == pytest.approx(GROUND(clean.time_s[2:13]), rel=0.02, abs=0)


def test_a_ringing_receiver_costs_only_its_early_gates():
    clean = gated(GROUND, segment(1e-5))
    ringing = np.append([0.2, 1.9, 0.6], np.ones(16))
    result = sounding(changed(clean, measured=clean.decays["z"].measured * ringing))
    assert flagged(result, "misfit") == [0, 1, 2]
    assert result.step_v_per_am2[4:13] == pytest.approx(GROUND(clean.time_s[4:13]), rel=0.01, abs=0)


def test_only_a_true_reversal_is_flagged():
    turning = gated(polarisable(100, 50), segment(3e-5), error=1e-10)
    result = sounding(turning)
    assert result.flags == ["sign_reversal"]
    assert flagged(result, "sign_reversal") == np.flatnonzero(turning.decays["z"].measured < 0).tolist()

    clean = gated(GROUND, segment(3e-5))
    measured, index = clean.decays["z"].measured, np.arange(19)
    assert sounding(changed(clean, measured=-measured)).flags == ["reversed_polarity"]
    one_gate = changed(clean, measured=np.where(index == 15, -measured, measured))
    assert "sign_reversal" not in sounding(one_gate).flags
    early = changed(clean, measured=np.where(index < 3, -measured, measured))
    assert "sign_reversal" in sounding(early).flags
    assert "sign_reversal" not in sounding(early, geometry=square(50, receiver_offset_m=(80, 0))).flags


def after_long_pulse(step, ramp_s=5e-5, turns=1):
    clean = gated(step, segment(ramp_s, 0.01, turns=turns), 1e-4)
    return replace(clean, segment=Segment(name="a", current_a=1, ramp_off_s=ramp_s, turns=turns))


def dipoles(rho, points_m, at_m):
    """The mean response of vertical dipoles on a half-space (Ward and Hohmann 1988, eq. 4.70), per m2."""
    r = np.maximum(np.abs(points_m - at_m), 1e-3).ravel()

    def step(t):
        u2 = MU0 * r**2 / (4 * rho * np.asarray(t)[..., None])
        shape = 9 * gammainc(2.5, u2) - 8 / np.sqrt(np.pi) * u2**2.5 * np.exp(-u2)
        return -rho / (2 * np.pi * r**5) * shape

    return step


def test_a_half_space_gives_its_own_resistivity_and_depth():
    result = sounding(after_long_pulse(GROUND, turns=2))
    assert result.rho_all_time_ohm_m == pytest.approx([30] * 19, rel=1e-3)
    assert result.rho_late_ohm_m[-1] == pytest.approx(30, rel=0.02)
    assert result.doi_m == pytest.approx(np.sqrt(2 * result.time_s[-1] * 30 / MU0), rel=1e-3)
    weak = sounding(gated(GROUND, segment(5e-5), error=1e-8))
    assert weak.doi_m < 0.4 * result.doi_m


@pytest.mark.parametrize(
    "offset", [{"receiver_offset_m": (15, 5)}, {"receiver_offset_m": (60, 0)}, {"coincident": True}]
)
def test_all_time_resistivity_allows_for_the_layout(offset):
    x, w = leggauss(6)
    points, areas = 25 * (x + 1j * x[:, None]).ravel(), 625 * np.outer(w, w).ravel()
    if "coincident" in offset:
        at, weights = points[:, None], np.outer(areas / 2500, areas).ravel()
    else:
        at, weights = complex(*offset["receiver_offset_m"]), areas
    time_s = np.geomspace(2e-4, 2e-3, 5)  # past the early sign change outside the loop
    decay = Decay(dipoles(10, points, at)(time_s) @ weights, np.full(5, 1e-12), np.zeros(5, bool))
    gates = GatedSegment(Segment(name="a", current_a=1, ramp_off_s=0), time_s, time_s, time_s, {"z": decay})
    assert sounding(gates, geometry=square(50, **offset)).rho_all_time_ohm_m == pytest.approx(
        [10] * 5, rel=0.01
    )


def test_a_stage_that_cannot_run_says_why():
    clean = after_long_pulse(GROUND)
    result = sounding(replace(clean, segment=Segment(name="a", current_a=1, ramp_off_s=None)))
    assert np.isnan([result.step_v_per_am2, result.rho_all_time_ohm_m]).all()
    assert np.isfinite(result.rho_late_ohm_m).all()
    assert result.flags == ["not_deconvolved"]
    assert "supply ramp_off_s" in result.notes[0]
    raised = sounding(clean, geometry=square(50, loop_height_m=30, receiver_height_m=32))
    assert np.isnan(raised.rho_all_time_ohm_m).all()
    assert "raised" in raised.notes[0]
    for value in (0.0, np.nan):
        dead = sounding(changed(clean, measured=np.full(19, value), error=np.full(19, value)))
        assert "not_deconvolved" in dead.flags
        assert json.loads(dead.model_dump_json())["doi_m"] is None


def test_horizontal_components_have_their_own_step_response():
    clean = gated(GROUND, segment(1e-5))
    z = clean.decays["z"]
    result = sounding(replace(clean, decays={"z": z, "x": replace(z, measured=-z.measured)}))
    assert result.x.step_v_per_am2 == pytest.approx(-np.array(result.step_v_per_am2), abs=0)
    text = result.model_dump_json()
    assert "y" not in json.loads(text)
    assert TemSounding.model_validate_json(text).model_dump_json() == text


def test_a_sounding_is_placed_and_dated_by_its_recording_time():
    result = sounding(gated(GROUND, segment(1e-5)), recording_time_s=10.0)
    located = Located(SimpleNamespace(mark=lambda event: [result]), rate_hz=100)
    (placed,) = located.mark(Event("position", 1000, {"latitude_deg": 51.0, "longitude_deg": 6.5}))
    start = datetime(2026, 1, 1, tzinfo=UTC)
    header = RunHeader(
        run="r", name=None, station="s", system="t", start_utc=start, settings={}, procedure={}, devices={}
    )
    stamped = header.stamp(placed)
    assert (stamped.latitude_deg, stamped.time_utc) == (51, start + timedelta(seconds=10))
    assert stamped.time_s == result.time_s
