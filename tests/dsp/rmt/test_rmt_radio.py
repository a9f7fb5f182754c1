from dataclasses import replace

import numpy as np
import pytest

from emdaq_dsp.errors import InputError
from emdaq_dsp.rmt import events
from emdaq_dsp.rmt.catalogue import bearing_deg
from emdaq_dsp.rmt.impedance import tensor_band
from emdaq_dsp.rmt.results import RmtSounding, RmtStack
from emdaq_dsp.rmt.tensor_fit import _Rows
from emdaq_dsp.stream import StreamFormat
from tests.dsp.rmt import radio_record as radio
from tests.dsp.rmt.radio_record import RATE_HZ, STATIONS, noisy, outputs, record, settings, sounding

CLEAN = record()
SAMPLES = noisy(CLEAN)
TIMES_S = np.arange(len(CLEAN)) / RATE_HZ


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def frequencies(lines):
    return [round(line.frequency_hz, -2) for line in lines]


def tensor_misses(result, rotation_deg=0.0):
    turn = radio.turn(rotation_deg)
    found = np.array([band.impedance_ohm for band in result.tensor]) @ [1, 1j]
    return found - turn @ radio.impedance(
        np.array([band.frequency_hz for band in result.tensor])
    ) @ turn.T, found


def assert_stations_right(result, stations=STATIONS, rel=0.02):
    assert frequencies(result.transmitters) == list(stations)
    for heard, (hz, bearing) in zip(result.transmitters, stations.items(), strict=True):
        rho_ohm_m, phase_deg = radio.scalar(hz, bearing)
        assert heard.bearing_deg == pytest.approx(bearing, abs=25 * rel)
        assert heard.rho_ohm_m == pytest.approx(rho_ohm_m, rel=rel)
        assert heard.phase_deg == pytest.approx(phase_deg, abs=30 * rel)


def test_every_station_is_found_once_and_gives_the_earth():
    result = sounding(SAMPLES)
    assert_stations_right(result)
    assert (result.rejected, result.flags, result.duration_s) == ([], [], 0.5)
    for heard in result.transmitters:
        vertical = 100 * radio.TIPPER @ radio.turn(heard.bearing_deg)[1]
        assert complex(heard.inphase_percent, heard.quadrature_percent) == pytest.approx(vertical, abs=0.4)
        assert heard.field_a_per_m == pytest.approx(1e-6 / np.sqrt(2), rel=0.02)
    misses, found = tensor_misses(result)
    assert len(found) == 9
    assert rms(misses / np.abs(found).max(axis=(1, 2), keepdims=True)) < 0.003
    for band in result.tensor:
        assert band.strike_deg == pytest.approx(radio.STRIKE_DEG, abs=1)
        assert band.skew < 0.005
        assert np.array([band.tipper_x, band.tipper_y]) @ [1, 1j] == pytest.approx(radio.TIPPER, abs=0.005)


def test_errors_cover_the_truth_at_their_stated_rate():
    scores, tensor_scores = [], []
    for seed in range(25):
        result = sounding(noisy(CLEAN, seed, level=6e-7))
        for heard, (hz, bearing) in zip(result.transmitters, STATIONS.items(), strict=True):
            rho_ohm_m, phase_deg = radio.scalar(hz, bearing)
            vertical = 100 * radio.TIPPER @ radio.turn(bearing)[1]
            scores.append(
                [
                    (heard.rho_ohm_m - rho_ohm_m) / heard.rho_error_ohm_m,
                    (heard.phase_deg - phase_deg) / heard.phase_error_deg,
                    (heard.bearing_deg - bearing) / heard.bearing_error_deg,
                    (heard.inphase_percent - vertical.real) / heard.vertical_error_percent,
                ]
            )
        tensor_scores.append(tensor_misses(result)[0] / [band.impedance_error_ohm for band in result.tensor])
    assert np.std(scores, axis=0) == pytest.approx([1] * 4, abs=0.15)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.2
    assert 0.5 < rms(tensor_scores) / np.sqrt(2) < 1.1


@pytest.mark.parametrize("seed", range(4))
def test_strong_stations_hide_no_weak_neighbour_and_sidebands_are_no_stations(seed):
    amplitudes = {23_400: 1e-5, 24_000: 1e-6, 77_500: 3e-4, 162_000: 3e-4, 183_000: 1e-5}
    result = sounding(noisy(record(seed=seed, amplitudes=amplitudes), seed))
    assert_stations_right(result, rel=0.04)  # 1 % of the weak station's power is its neighbour's skirt
    assert result.rejected == []


@pytest.mark.parametrize(
    ("amounts", "reason"),
    [
        ([3, 0, 0, 0, 0], "not heard in the magnetic field"),
        ([0, 0, 1, 0.3, 0], "electric field does not follow"),
        ([3j, 3, 1, 1j, 0], "elliptical"),
        ([3 + 3j, 0, 0, 1, 4], "mostly vertical"),
        ([-3j, 0, 0, 1, 0], "no plane wave has"),
        ([30 + 30j, 0, 0, 1, 0], "does not fit the other stations"),
    ],
)
def test_a_local_line_is_listed_apart_with_its_reason(amounts, reason):
    result = sounding(SAMPLES + 1e-6 * np.outer(np.exp(2j * np.pi * 52_000 * TIMES_S), amounts).real)
    assert_stations_right(result)
    assert frequencies(result.rejected) == [52_000]
    assert reason in result.rejected[0].reason
    misses, found = tensor_misses(result)
    assert rms(misses) < 0.004 * np.abs(found).max()


def test_stations_from_one_direction_give_no_tensor():
    stations = {19_600: 172, 23_400: 2, 60_000: 178}
    result = sounding(noisy(record(stations)))
    assert_stations_right(result, stations)
    assert (result.tensor, result.flags) == ([], ["scalar_only"])


def test_a_band_is_left_out_where_its_neighbourhood_has_one_direction():
    stations = {16_400: 10, 19_600: 100, 23_400: 50, 129_100: 60, 162_000: 62}
    assert max(band.frequency_hz for band in sounding(noisy(record(stations))).tensor) < 50e3


@pytest.mark.parametrize(("names", "element"), [(("ex", "hy"), (0, 1)), (("ey", "hx"), (1, 0))])
def test_two_channels_give_the_scalar_values_along_their_dipole(names, element):
    bearing = 90 * element[0]
    (heard,) = sounding(noisy(record({23_400: bearing})), settings(names)).transmitters
    assert (heard.rho_ohm_m, heard.phase_deg) == pytest.approx(radio.scalar(23_400, bearing), rel=0.02)
    assert np.isnan([heard.bearing_deg, heard.inphase_percent]).all()


def test_coils_alone_give_bearing_and_vlf_z():
    heard = sounding(SAMPLES, settings(("hx", "hy", "hz"))).transmitters[0]
    assert heard.inphase_percent == pytest.approx(100 * (radio.TIPPER @ radio.turn(9)[1]).real, abs=0.4)
    assert np.isnan(heard.rho_ohm_m)


def test_azimuths_delays_dipoles_calibrations_and_rotation_are_all_allowed_for():
    spectra, hz = np.fft.rfft(SAMPLES, axis=0), np.fft.rfftfreq(len(SAMPLES), 1 / RATE_HZ)
    sensors = np.array([radio.turn(20)[0], radio.turn(95)[0]])
    spectra[:, :2] = 5 * spectra[:, :2] @ sensors.T
    spectra[:, 0] *= np.exp(-2j * np.pi * hz * 2e-6)
    spectra[:, 2] *= 1j * hz / 1e3
    spectra[:, 3] *= np.exp(2j * np.pi * hz * 1e-6)  # a multiplexer took its samples this much later
    coil = {"frequency_hz": [5e3, 2e5], "amplitude": [5, 200], "phase_deg": [90, 90]}
    channels = {
        "ex": {"unit": "V", "dipole_m": 5, "azimuth_deg": 20, "delay_s": 2e-6},
        "ey": {"unit": "V", "dipole_m": 5, "azimuth_deg": 95},
        "hx": {"unit": "V", "calibration": coil},
    }
    stream = replace(StreamFormat.uniform(RATE_HZ, 5), delay_s=(0, 0, 0, 1e-6, 0))
    result = sounding(
        np.fft.irfft(spectra, axis=0), settings(channels=channels, rotation_deg=30), stream=stream
    )
    assert_stations_right(result)
    misses, found = tensor_misses(result, 30)
    assert rms(misses) < 0.004 * np.abs(found).max()
    assert result.tensor[3].strike_deg == pytest.approx(30, abs=1)


def test_a_half_space_gives_the_textbook_values():
    value = np.sqrt(2j * np.pi * 2e4 * radio.MU0 * 100)
    band = tensor_band(2e4, np.array([[0, value], [-value, 0]]), np.full((2, 2), 0.01 * abs(value)))
    assert (band.phase_xy_deg, band.phase_yx_deg, band.rho_xy_error_ohm_m) == pytest.approx((45, -135, 2))
    for invariant in (band.average, band.determinant, band.geometric):
        assert (invariant.rho_ohm_m, invariant.phase_deg) == pytest.approx((100, 45))
    skin_m = 503.3 * np.sqrt(100 / 2e4)
    assert (band.rho_star_ohm_m, band.z_star_m, band.doi_m) == pytest.approx(
        (100, skin_m / 2, 1.5 * skin_m), rel=1e-3
    )
    assert np.isnan(band.strike_deg)


def test_sferics_gaps_nan_and_clipping_cost_only_their_windows():
    samples = noisy(np.tile(CLEAN, (2, 1)))
    rng = np.random.default_rng(5)
    for at in rng.integers(0, len(samples) - 100, 6):
        samples[at : at + 100, :2] += 3e-3 * rng.standard_normal((100, 2))
    samples[123_456, 3], samples[300_000, 2] = np.nan, 1.0
    stream = StreamFormat.uniform(RATE_HZ, 5, full_scale=1.0)
    assert_stations_right(sounding(samples, stream=stream, gaps=[(200_000, 203_333)]))


def test_a_record_that_is_mostly_clipped_or_too_short_says_so():
    stream = StreamFormat.uniform(RATE_HZ, 5, full_scale=2e-6)
    assert sounding(np.clip(SAMPLES, -2e-6, 2e-6), stream=stream).flags == ["clipped", "too_short"]


def test_bursts_shorter_than_a_window_need_a_coarser_resolution():
    stations = {19_600: 112, 37_500: 150, 77_500: 75}
    samples, gaps = noisy(record(stations)), [(at + 4000, at + 4100) for at in range(0, 195_000, 4100)]
    assert "raise resolution_hz" in sounding(samples, gaps=gaps).notes[0]
    assert_stations_right(sounding(samples, settings(resolution_hz=200), gaps=gaps), stations)


def test_results_do_not_depend_on_where_blocks_are_cut():
    samples = noisy(np.tile(CLEAN, (3, 1)))
    cuts = set(np.random.default_rng(1).integers(1, len(samples), 200).tolist())
    whole, pieces = ([o.model_dump_json() for o in outputs(samples, settings(), cuts=c)] for c in ((), cuts))
    assert whole == pieces


def test_events_choose_the_samples_and_a_repeat_replaces():
    samples = noisy(np.vstack([CLEAN * [5, 5, 1, 1, 1], CLEAN, CLEAN, CLEAN]))
    script = [
        *(events.begin_event(0), events.discard_event(200_000)),
        *(events.begin_event(200_000), events.close_event(400_000, "A", repeat=False)),
        *(events.begin_event(400_000), events.close_event(600_000, "A", repeat=True)),
        events.begin_event(700_000),
    ]
    given = outputs(samples, settings(), StreamFormat.uniform(RATE_HZ, 5, full_scale=1e-3), script)
    first, again, cut_off = (output for output in given if isinstance(output, RmtSounding))
    assert_stations_right(first)
    assert (first.time_s, again.replaces, again.site, cut_off.flags) == (0.75, first.id, "A", ["incomplete"])
    trial = next(output for output in given if isinstance(output, RmtStack) and output.final)
    assert trial.peak_fraction["ey"] == pytest.approx(np.abs(samples[:200_000, 1]).max() / 1e-3)


def test_a_continuous_stream_is_cut_into_soundings():
    given = outputs(noisy(np.tile(CLEAN, (2, 1))), settings(sounding_s=0.25))
    assert [o.time_s for o in given if isinstance(o, RmtSounding)] == [0.125, 0.375, 0.625, 0.875]


def test_bearings_are_those_of_the_great_circle():
    assert bearing_deg((35.0, 45.0), (35.0, 135.0)) == pytest.approx(60.16, abs=0.01)  # Baghdad to Osaka


@pytest.mark.parametrize(
    ("channels", "flags", "note"),
    [
        ({}, [], None),
        ({name: {"azimuth_deg": 25 + 90 * (name[1] == "y")} for name in ("ex", "ey", "hx", "hy")},
         ["misaligned_sensor"], "25 degrees anticlockwise"),
        ({"hx": {"scale": -1}}, ["reversed_sensor"], "mirrored"),
        ({"ex": {"scale": -1}}, ["reversed_sensor"], "a dipole or coil is reversed"),
    ],
)  # fmt: skip
def test_the_catalogue_names_stations_and_shows_a_sensor_that_lies_wrong(channels, flags, note):
    angles = np.radians(list(STATIONS.values()))
    catalogue = [
        {"name": f"S{hz}", "frequency_hz": hz, "latitude_deg": np.cos(angle), "longitude_deg": np.sin(angle)}
        for hz, angle in zip(STATIONS, angles, strict=True)
    ]
    result = sounding(
        SAMPLES, settings(channels=channels, catalogue=catalogue, latitude_deg=0, longitude_deg=0)
    )
    assert result.transmitters[0].name == "S16400"
    assert result.transmitters[0].expected_bearing_deg == pytest.approx(9, abs=0.01)
    assert result.flags == flags
    assert note is None or note in " ".join(result.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"band_hz": [1e4, 3e5]}, "over half of the sample rate"),
        ({"band_hz": [2e4, 2.01e4]}, "too narrow"),
        ({"channels": {"hz": {"index": 7}}}, "index 7 does not exist"),
    ],
)
def test_settings_that_do_not_suit_the_stream_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        sounding(SAMPLES, settings(**changes))


@pytest.mark.parametrize("column", range(5))
def test_a_dead_channel_gives_no_wrong_number_in_silence(column):
    samples = SAMPLES.copy()
    samples[:, column] = 0
    assert "dead_channel" in sounding(samples).flags


def test_the_tensors_errors_are_not_rounding_noise_where_stations_are_very_precise():
    bearings = np.radians(np.arange(20) * 9.0)
    polarisations = np.column_stack([np.cos(bearings), np.sin(bearings)]).astype(complex)
    values = polarisations @ np.array([[0, -1], [1, 0]])
    _, errors = _Rows(np.zeros(20), polarisations, values, np.full((20, 2), 1e-5)).at(0.0)
    np.testing.assert_allclose(errors, np.sqrt((1e-10 + 1e-10 / 2) / 10), rtol=1e-3)
