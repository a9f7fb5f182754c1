"""HEM processing, against quadrature of the half-space integral and closed formulas."""

import functools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0, j1

from emdaq.formats.toml import overlaid
from emdaq_dsp.errors import InputError
from emdaq_dsp.events import ALTITUDE, FIDUCIAL, FLIGHT, LINE, MAGNETIC
from emdaq_dsp.hem.flight import Flight
from emdaq_dsp.hem.half_space import Pair
from emdaq_dsp.hem.processor import HemProcessor
from emdaq_dsp.hem.reading import Reading
from emdaq_dsp.hem.settings import HemSettings
from emdaq_dsp.stream import Event, StreamFormat
from tests.dsp.blocks import cut, run

MU0 = 4e-7 * np.pi
PAIRS = [(387.0, 7.94, "hcp"), (3300.0, 9.06, "vcx"), (8225.0, 7.93, "vcp"), (41550.0, 7.91, "hcp")]
KERNELS = {"hcp": j0, "vcp": lambda x: j1(x) / x, "vcx": lambda x: (j0(x) - j1(x) / x) / 2}
CALIBRATION_PPM = 300 + 250j


@functools.cache
def true_ppm(rho_ohm_m, height_m):
    def one(hz, separation_m, geometry):
        def term(wavenumber):
            ground = np.sqrt(wavenumber**2 + 2j * np.pi * hz * MU0 / rho_ohm_m)
            falling = wavenumber**2 * np.exp(-2 * wavenumber * height_m)
            return (
                (ground - wavenumber)
                / (ground + wavenumber)
                * falling
                * KERNELS[geometry](wavenumber * separation_m)
            )

        return (
            1e6 * separation_m**3 * quad(term, 0, 15 / height_m, complex_func=True, epsabs=0, epsrel=1e-7)[0]
        )

    return np.array([one(*pair) for pair in PAIRS])


def settings(kind="table", coil=None, **changes):
    coils = [{"frequency_hz": hz, "separation_m": s, "geometry": g, **(coil or {})} for hz, s, g in PAIRS]
    table = {"table": {"time": "t", "altitude": "h"}}
    for number, own in enumerate(coils):
        own |= (
            {"receiver": "rx", "reference": "ref"}
            if kind == "waveform"
            else {"inphase": f"i{number}", "quadrature": f"q{number}"}
        )
    if kind != "table":
        names = ["rx", "ref"] if kind == "waveform" else [f"{part}{n}" for n in range(4) for part in "iq"]
        table = {"channels": {name: {"index": n} for n, name in enumerate([*names, "radar"])}}
    return HemSettings(**overlaid({**table, "coils": coils}, changes))


def of(kind, outputs, provisional=False):
    return [o for o in outputs if getattr(o, "type", None) == f"hem.{kind}" and o.provisional == provisional]


def ppm_of(samples):
    return np.array([s.inphase_ppm for s in samples]) + 1j * np.array([s.quadrature_ppm for s in samples])


def flown(readings, method, **options):
    flight = Flight(method, **options)
    return [*flight.add(readings), *flight.finish()]


def only_sample(ppm, height_m, **changes):
    return of("sample", flown([Reading(0.0, np.array(ppm), height_m, "table")], settings(**changes)))[0]


@pytest.mark.parametrize("rho_ohm_m", [0.5, 8.0, 60.0])
@pytest.mark.parametrize("height_m", [14.0, 30.0, 60.0])
def test_a_half_space_is_recovered_by_every_geometry_and_trees_move_only_the_depth(rho_ohm_m, height_m):
    sample = only_sample(true_ppm(rho_ohm_m, height_m), height_m - 4, coil={"noise_ppm": 0.01})
    assert sample.rho_ohm_m == pytest.approx([rho_ohm_m] * 4, rel=1e-3)
    assert sample.apparent_depth_m == pytest.approx([4] * 4, abs=0.02)
    skin_m = 503.29 * np.sqrt(rho_ohm_m / np.array([hz for hz, _, _ in PAIRS]))
    assert sample.centroid_depth_m == pytest.approx(4 + skin_m / 2, rel=2e-3)


def test_a_component_in_the_noise_falls_back_to_amplitude_and_height():
    ppm = true_ppm(1500.0, 30.0).copy()
    ppm[1], ppm[2] = 0.3 - 0.2j, np.nan
    sample = only_sample(ppm, 30.0, coil={"noise_ppm": 0.5})
    assert sample.coil_flags == [["from_amplitude"], ["below_noise"], ["missing"], []]
    assert sample.rho_ohm_m == pytest.approx([1500, np.nan, np.nan, 1500], rel=1e-3, nan_ok=True)
    assert np.isnan(sample.apparent_depth_m[0])


def test_signs_and_scales_of_stored_channels_are_settings():
    stored = -4 * true_ppm(8.0, 30.0).real + 1j * true_ppm(8.0, 30.0).imag
    assert only_sample(stored, 30.0, coil={"inphase_scale": -0.25}).rho_ohm_m == pytest.approx(
        [8] * 4, rel=1e-3
    )


def test_displacement_currents_match_the_mirror_image_over_a_perfect_conductor():
    hz, separation_m, height_m = 900e3, 8.0, 35.0
    r = np.hypot(separation_m, 2 * height_m)
    kr, cos2 = 2 * np.pi * hz / 299_792_458 * r, (2 * height_m / r) ** 2
    image = np.exp(-1j * kr) / r**3 * (kr**2 * (1 - cos2) + (3 * cos2 - 1) * (1 + 1j * kr))
    found = Pair(hz, separation_m, "hcp", 1.0).ppm(np.array([1e-9]), np.array([height_m]))[0, 0]
    assert found == pytest.approx(1e6 * separation_m**3 * image, rel=2e-3)


def test_displacement_currents_change_the_top_frequency_over_resistive_ground():
    ppm = [Pair(*pair, 10.0).ppm(np.array([3000.0]), np.array([30.0]))[0, 0] for pair in PAIRS]
    assert only_sample(ppm, 30.0, displacement_currents=True).rho_ohm_m[3] == pytest.approx(3000, rel=1e-3)
    assert abs(only_sample(ppm, 30.0).rho_ohm_m[3] / 3000 - 1) > 0.02


def survey(gain=1.0, drift_ppm_per_s=0.05 + 0.03j, line_height_m=30.0, noise_ppm=0.3):
    """A pass at 380 m over 2 ohm m with a calibration pulse, a line, and another pass; twice."""
    rng, readings, truth = np.random.default_rng(0), [], []
    for number in range(2200):
        time_s, into_s = number / 10, number / 10 % 100
        height_m = 380.0 if into_s < 20 else line_height_m
        coil = "on" if 6 <= into_s < 10 else "off"
        truth.append(true_ppm(2.0, height_m))
        signal = (truth[-1] + CALIBRATION_PPM * (coil == "on")) / (gain * (1 + 1e-4 * time_s * (gain != 1)))
        stored = signal + 80 - 40j + drift_ppm_per_s * time_s + rng.normal(0, noise_ppm, (4, 2)) @ [1, 1j]
        line = f"L{number // 1000}" if into_s >= 25 else None
        readings.append(Reading(time_s, stored, height_m, "laser", line=line, coil=coil))
    return readings, np.array(truth)


LEVELLED = {"levelling": {"zero_above_m": 350.0}, "coil": {"calibration_ppm": (300, 250)}}


def test_gain_phase_drift_and_the_ground_at_the_pass_are_all_taken_out():
    readings, truth = survey(gain=1.04 * np.exp(0.03j))
    assert abs(true_ppm(2.0, 380.0)[3]) > 2
    outputs = flown(readings, settings(**LEVELLED))
    lines = np.array([reading.line is not None for reading in readings])
    misses = (ppm_of(of("sample", outputs)) - truth)[lines]
    assert np.abs(misses.mean(axis=0) / truth[lines][0]).max() < 1e-3
    assert np.abs(misses.mean(axis=0))[:2].max() < 0.5
    pulse = of("calibration", outputs)[0]
    assert (pulse.gain[0], pulse.phase_deg[0], pulse.accepted) == pytest.approx((1.041, 1.72, True), abs=0.04)
    assert of("zero", outputs)[1].drift_ppm == pytest.approx([5.8] * 4, abs=0.4)


def test_each_provisional_result_is_revised_once_and_in_order():
    outputs = flown(survey()[0], settings(**LEVELLED))
    for kind, count in (("sample", 2200), ("line", 2)):
        first, final = of(kind, outputs, provisional=True), of(kind, outputs)
        assert [result.replaces for result in final] == [result.id for result in first]
        assert [result.time_s for result in final] == [result.time_s for result in first]
        assert len(final) == count
    assert np.isnan(of("sample", outputs, provisional=True)[0].rho_ohm_m).all()
    assert np.abs(ppm_of(of("sample", outputs, provisional=True))[300] - true_ppm(2.0, 30.0)).max() < 8
    offline = flown(survey()[0], settings(**LEVELLED), live=False)
    assert ppm_of(of("sample", offline)) == pytest.approx(ppm_of(of("sample", outputs)))


def test_a_pulse_that_makes_no_sense_is_not_used():
    outputs = flown(survey(gain=5.0)[0][:300], settings(**LEVELLED))
    assert not of("calibration", outputs)[0].accepted
    assert "uncalibrated" in of("sample", outputs)[-1].flags
    assert "bad_calibration" in [o for o in outputs if hasattr(o, "warnings")][-1].warnings


def pulse_with_descent(from_s, climbing=False):
    """The coil is on from 6 to 8.5 s, and the bird sinks from 400 m at 60 m/s; or all that backwards."""
    readings = []
    for number in range(146):
        into_s = (145 - number if climbing else number) / 10
        height_m, on = float(np.clip(400 - 60 * (into_s - from_s), 30, 400)), 6 <= into_s <= 8.5
        ppm = true_ppm(2.0, height_m) + CALIBRATION_PPM * on
        readings.append(Reading(number / 10, ppm, height_m, "radar", coil="on" if on else "off"))
    return of("calibration", flown(readings, settings(**LEVELLED)))[0]


@pytest.mark.parametrize("climbing", [False, True])
@pytest.mark.parametrize("from_s", [6.5, 7.5, 8.5])
def test_a_pulse_that_runs_into_a_descent_keeps_its_gain(from_s, climbing):
    pulse = pulse_with_descent(from_s, climbing)
    assert pulse.accepted
    assert pulse.gain == pytest.approx([1] * 4, abs=5e-4)


def test_a_pulse_with_no_level_flight_beside_it_is_not_believed():
    assert not pulse_with_descent(4.0).accepted


def test_a_flight_with_no_high_pass_says_that_it_is_unlevelled():
    sample = of("sample", flown(survey()[0][300:400], settings(**LEVELLED)))[0]
    assert "unlevelled" in sample.flags
    assert np.isnan(sample.rho_ohm_m).all()


@pytest.mark.parametrize(
    ("flight", "tolerances", "fault"),
    [
        ({}, {}, None),
        ({"line_height_m": 70.0}, {}, "too_high"),
        ({"line_height_m": 15.0}, {}, "too_low"),
        ({"noise_ppm": 8.0}, {}, "noisy"),
        ({"drift_ppm_per_s": 0.7}, {}, "drift"),
        ({}, {"calibration_interval_s": 40}, "calibration_overdue"),
    ],
)
def test_faults_warn_in_flight_and_end_in_a_line_to_refly(flight, tolerances, fault):
    outputs = flown(survey(**flight)[0][:1300], settings(**LEVELLED, tolerances=tolerances))
    line = of("line", outputs)[0]
    assert (line.line, line.samples, line.refly) == ("L0", 750, fault is not None)
    assert [name for name, share in line.bad_percent.items() if share > 10] == [fault] * line.refly
    assert {name for o in outputs for name in getattr(o, "warnings", ())} == ({fault} if fault else set())


RATE_HZ = 100e3


def anomaly_ppm(times_s):
    return (400 + 300j) * (1 + 0.5 * np.sin(2 * np.pi * 0.7 * times_s))


def waveform(duration_s=3.0, detuning=8e-4):
    times_s = np.arange(round(duration_s * RATE_HZ)) / RATE_HZ
    primary = sum(0.2 * np.exp(2j * np.pi * hz * (1 + detuning) * times_s + 1j * hz) for hz, _, _ in PAIRS)
    mains = sum(1e-4 / n * np.cos(2 * np.pi * 50 * n * times_s) for n in (1, 3, 5, 7, 9))
    return np.column_stack([(1e-6 * anomaly_ppm(times_s) * primary).real + mains, primary.real, 31 + times_s])


def streamed(samples, method, rate_hz=RATE_HZ, marks=(), full_scale=None, **cutting):
    stream = StreamFormat.uniform(rate_hz, samples.shape[1], full_scale=full_scale)
    processor = HemProcessor(method, stream)
    for event in marks:
        processor.mark(event)
    return of("sample", run(processor, cut(samples, stream, **cutting)))


def worst_miss(samples):
    return np.abs(ppm_of(samples) - anomaly_ppm(np.array([s.time_s for s in samples]))[:, None]).max()


def test_a_detuned_waveform_gives_ppm_at_the_stated_times():
    samples = streamed(waveform(), settings("waveform", radar="radar"))
    assert [sample.time_s for sample in samples] == [number / 10 for number in range(5, 26)]
    assert worst_miss(samples) < 0.15
    assert samples[3].frequency_hz == pytest.approx([hz * 1.0008 for hz, _, _ in PAIRS], abs=0.02)
    assert samples[3].power_line == pytest.approx(1e-4, rel=0.01)
    assert (samples[3].height_m, samples[3].height_source) == (pytest.approx(31.8, abs=1e-3), "radar")


def test_a_sferic_is_bridged_and_reported():
    samples = waveform()
    samples[150_200:150_230, 0] += 0.1 * np.random.default_rng(0).standard_normal(30)
    found = streamed(samples, settings("waveform"))
    assert worst_miss(found) < 10  # of some 700 ppm; the bridge also cuts into the mains' beat
    assert [sample.time_s for sample in found if sample.sferics_ppm > 100] == [1.5]


def test_cuts_change_nothing_and_a_gap_or_clip_costs_only_its_samples():
    samples, method = waveform(5.0), settings("waveform")
    samples[400_000, 0] = 1.0
    cuts = set(np.random.default_rng(0).integers(1, 150_000, 100).tolist())
    whole, pieces = (
        streamed(samples, method, full_scale=1.0, cuts=c, gaps=[(200_000, 200_100)]) for c in ((), cuts)
    )
    assert ppm_of(pieces) == pytest.approx(ppm_of(whole), abs=1e-3)
    assert not [sample for sample in whole if 1.55 < sample.time_s < 2.45]
    assert [sample.time_s for sample in whole if "clipped" in sample.flags] == [n / 10 for n in range(36, 45)]
    assert worst_miss([sample for sample in whole if not sample.flags]) < 0.15


def test_a_transmitter_that_is_off_gives_null_and_not_a_neighbours_leakage():
    coils = [coil.model_dump() for coil in settings("waveform").coils]
    coils[1]["frequency_hz"] = 5000.0
    sample = streamed(waveform(1.5), settings("waveform", coils=coils))[0]
    assert np.isnan(sample.inphase_ppm).tolist() == [False, True, False, False]
    assert "no_signal" in sample.flags


def test_sensors_are_interpolated_with_their_lags_and_marks_name_the_samples():
    times_s = np.arange(600) / 100
    ppm = np.repeat(anomaly_ppm(times_s)[:, None], 4, axis=1)
    marks = [Event(FLIGHT, 0, {"name": "F1"}), Event(LINE, 95, {"name": "10"})]
    marks += [Event(FIDUCIAL, 195, {"name": "road"}), Event(LINE, 395, {"name": None})]
    for index in range(3, 600, 20):
        time_s = index / 100
        place = {"latitude_deg": 50 + 1e-3 * (time_s - 0.2), "longitude_deg": 7.0, "elevation_m": 130.0}
        laser = {"height_m": 30 + time_s - 0.1 if time_s < 3 else None}
        marks += [Event("position", index, place), Event(ALTITUDE, index, laser)]
        marks.append(Event(MAGNETIC, index, {"field_nt": 48_000 + 10 * time_s}))
    method = settings("stream", lags={"position_s": 0.2, "altitude_s": 0.1})
    samples = streamed(np.column_stack([ppm.view(float), times_s]), method, 100.0, marks)
    assert worst_miss(samples) < 0.15
    at = {sample.time_s: sample for sample in samples}
    assert (at[2.0].latitude_deg, at[2.0].height_m, at[2.0].magnetic_nt) == pytest.approx(
        (50.002, 32, 48_020)
    )
    assert (at[2.0].flight, at[2.0].line, at[2.0].fiducial, at[2.1].fiducial) == ("F1", "10", "road", None)
    assert (at[0.9].line, at[4.0].line) == (None, None)
    assert (at[3.5].height_source, "no_height" in at[3.5].flags) == ("gnss", True)
    assert np.isnan(at[3.5].apparent_depth_m).all()


def test_a_frequency_too_high_for_the_sampling_is_refused():
    with pytest.raises(InputError, match="41550 Hz is too high for 48000"):
        HemProcessor(settings("waveform"), StreamFormat.uniform(48e3, 3))
