"""RMT and VLF soundings, from simulated instruments through the daemon to MQTT."""

import json
import os

import numpy as np
import pytest

from emdaq.cli.simulation import write_station
from emdaq.control.station_file import load_station
from emdaq.recording.runs import run_folders, stored_results
from emdaq_dsp.errors import InputError
from emdaq_simulators.devices.digitisers.red_pitaya import SimulatedRedPitaya
from emdaq_simulators.interference import RadioStation
from emdaq_simulators.scenes.rmt import LOCAL_LINES_V, STATIONS
from tests.drivers.streams import replay_card, write_replay_device
from tests.ports import spare_port
from tests.programs import EMDAQ, background
from tests.rig import Rig
from tests.waiting import eventually, wait_until

MU0 = 4e-7 * np.pi


@pytest.fixture
def rig(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["rmt"], speed=2)
    rig.change(procedure={"duration_s": 0.4})
    return rig


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def assert_near(rows, impedance_ohm, mode=""):
    rho_ohm_m = np.abs(impedance_ohm) ** 2 / (2 * np.pi * column(rows, "frequency_hz") * MU0)
    assert len(rows) > 1
    assert column(rows, f"rho{mode}_ohm_m") == pytest.approx(rho_ohm_m, rel=0.03)
    assert column(rows, f"phase{mode}_deg") == pytest.approx(np.angle(impedance_ohm, deg=True), abs=1)


def assert_stations_show_the_earth(sounding, scene):
    stations = sounding["transmitters"]
    assert_near(stations, scene.impedance_ohm(column(stations, "frequency_hz"))[:, 0, 1])


async def test_a_profile_matches_the_earth_finds_the_conductor_and_reprocesses_alike(rig):
    rig.change(procedure={"soundings": 6, "gain": 16})
    async with rig.running():
        await rig.survey(site="S09", timeout_s=120)
        await eventually(lambda: len(rig.on("results/rmt.filters")) == 3)
    assert rig.stored() == rig.reprocessed()
    soundings, filters = (rig.on(f"results/rmt.{kind}") for kind in ("sounding", "filters"))
    assert (soundings, filters) == (rig.stored("rmt.sounding"), rig.stored("rmt.filters"))
    assert [sounding["site"] for sounding in soundings] == [f"S{n:02d}" for n in range(9, 15)]
    for sounding in soundings:
        assert_stations_show_the_earth(sounding, rig.scene)
        stations = sounding["transmitters"]
        assert column(stations, "frequency_hz") == pytest.approx([hz for hz, *_ in STATIONS], abs=60)
        turned_deg = column(stations, "bearing_deg") - column(stations, "expected_bearing_deg")
        assert np.abs((turned_deg + 90) % 180 - 90).max() < 1
        assert column(sounding["rejected"], "frequency_hz") == pytest.approx(list(LOCAL_LINES_V), abs=60)
    peak = filters[-1]["fraser"]
    north = next(station for station in peak["stations"] if station["name"] == "DHO38")
    truth = 100 * np.dot([-1, -1, 1, 1], [rig.scene.tipper_y(site) for site in range(3, 7)])
    assert peak["distance_m"] == pytest.approx(35, abs=0.1)
    assert complex(north["inphase_percent"], north["quadrature_percent"]) == pytest.approx(truth, rel=0.04)


async def test_an_anisotropic_earth_is_stacked_to_the_target_and_shows_its_strike(rig):
    rig.scene.anisotropy, rig.scene.strike_deg = 3.0, 30.0
    rig.change(procedure={"soundings": 1, "duration_s": 30, "target_error_percent": 0.5})
    async with rig.running():
        await rig.survey()
    (sounding,) = rig.stored()
    bands, stations = sounding["tensor"], sounding["transmitters"]
    truth = rig.scene.impedance_ohm(column(bands, "frequency_hz"))
    assert_near(bands, truth[:, 0, 1], "_xy")
    assert_near(bands, truth[:, 1, 0], "_yx")
    assert column(bands, "strike_deg") == pytest.approx(30, abs=1)
    assert np.median(column(stations, "rho_error_ohm_m") / column(stations, "rho_ohm_m")) <= 0.005
    assert sounding["duration_s"] < 10


async def test_a_channel_that_clips_after_the_trial_is_taken_again_at_a_lower_gain(rig):
    quiet, receiver = rig.scene.volts, rig.scene.devices["rmt-receiver"]
    rig.scene.volts = lambda *when: quiet(*when) + 0.1 * (receiver.ranges_v[0] < 10) * np.eye(5)[0]
    rig.change(procedure={"soundings": 1, "gain": {"hx": 4}})
    async with rig.running():
        await rig.survey()
        assert "site 1: ex clipped, so it was begun again at a lower gain" in rig.state.warnings
    (sounding,) = rig.stored()
    assert [10 / range_v for range_v in receiver.ranges_v[:3]] == [64, 256, 4]
    assert_stations_show_the_earth(sounding, rig.scene)


async def test_turned_sensors_are_warned_of_and_a_pause_and_a_repeat_leave_one_sounding_standing(rig):
    turned = {name: {"azimuth_deg": 25 + 90 * name.endswith("y")} for name in ("ex", "ey", "hx", "hy")}
    rig.change(settings={"channels": turned}, procedure={"duration_s": 0.9, "gain": 16})
    async with rig.running(crew_answers=False):
        await rig.do("arm", "start")
        await eventually(lambda: rig.on("preview/stack"))
        await rig.do("pause", "continue")
        await eventually(lambda: rig.state.prompt, 60)
        await rig.do("repeat")
        await eventually(lambda: len(rig.on("results/rmt.sounding")) == 2, 60)
        warnings = rig.state.warnings
    first, second = rig.stored()
    assert (second["replaces"], second["site"]) == (first["id"], first["site"])
    assert f"site 1: {first['notes'][0]}" in warnings


async def test_a_vehicle_gets_a_positioned_sounding_without_a_break(rig):
    rig.world.speed, rig.scene.speed_m_per_s = 1, 10.0
    rig.change(settings={"sounding_s": 1.0}, procedure={"duration_s": 4.0})
    async with rig.running(crew_answers=False):
        await rig.survey()
    assert rig.stored() == rig.reprocessed()
    soundings = rig.stored("rmt.sounding")[:4]
    assert column(soundings, "time_s") == pytest.approx([0.5, 1.5, 2.5, 3.5])
    # Fixes are timed as they arrive, so the first may come too late, and a busy machine delays the rest.
    times_s = rig.scene.devices["rmt-receiver"].started_s + column(soundings[1:], "time_s")
    step_deg = rig.scene.place_at(1)[1] - rig.scene.place_at(0)[1]
    truth_deg = [rig.scene.place_at(time_s)[1] for time_s in times_s]
    assert column(soundings[1:], "longitude_deg") == pytest.approx(truth_deg, abs=step_deg)


class ScalarPair:
    """Ex and Hy behind amplifiers."""

    channel_count = 2

    def __init__(self, scene):
        self._scene = scene

    def volts(self, *when):
        return self._scene.volts(*when)[:, [0, 3]] * [100, 2]


async def test_a_digitiser_of_bursts_stacks_the_samples_that_arrive(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["rmt"], speed=1)
    pitaya = SimulatedRedPitaya(rig.world, ScalarPair(rig.scene))
    rig.table["devices"]["rmt-receiver"] = bench.start(pitaya) | {"range_v": 1}
    settings = rig.scene.system["settings"]
    ex, hy = (settings["channels"][name] for name in ("ex", "hy"))
    settings["channels"] = {"ex": ex | {"scale": 0.01}, "hy": hy | {"index": 1, "scale": 0.5}}
    rig.change(settings={"band_hz": [15e3, 24e3]}, procedure={"soundings": 1, "duration_s": 0.5})
    async with rig.running():
        await rig.survey()
    (sounding,) = rig.stored()
    assert sounding["duration_s"] >= 0.5
    assert sounding["tensor"] == []
    assert_stations_show_the_earth(sounding, rig.scene)


def test_a_sound_card_gives_a_half_space_through_the_real_portaudio(tmp_path):
    rate_hz, count, rng = 192_000, 384_000, np.random.default_rng(1)
    stations_hz = (19_580, 23_400, 26_700)
    field = sum(RadioStation(rng, hz, 5e-5).volts(0, count, rate_hz)[:, 0] for hz in stations_hz)
    impedance_ohm = np.sqrt(2j * np.pi * np.fft.rfftfreq(count, 1 / rate_hz) * MU0 * 80.0)
    volts = np.column_stack([np.fft.irfft(np.fft.rfft(field) * impedance_ohm) * 5 * 100, field * 1000])
    write_replay_device(tmp_path, (volts + 1e-3 * rng.standard_normal(volts.shape)) * 2**31)
    (tmp_path / "coil.csv").write_text("frequency_hz,v_per_a_per_m,phase_deg\n20000,1000,0\n")
    ex, hy = {"index": 0, "scale": 0.01, "dipole_m": 5.0}, {"index": 1, "calibration": "coil.csv"}
    settings = {"method": "rmt", "channels": {"ex": ex, "hy": hy}, "sounding_s": 1.5}
    system = {"digitiser": "card", "autostart": True, "settings": settings, "procedure": {"duration_s": 2}}
    station = {
        "station": "vlf",
        "mqtt": {"embedded_port": spare_port()},
        "devices": {"card": {"driver": "sound-card", "device": replay_card(), "rate_hz": rate_hz}},
        "systems": {"rmt": system},
    }
    write_station(tmp_path / "station.toml", station)

    def stored():
        return [
            json.loads(line) for run in run_folders(tmp_path / "emdaq-data") for line in stored_results(run)
        ]

    command = [*EMDAQ, "run", tmp_path / "station.toml"]
    with background(command, tmp_path / "log", env=os.environ | {"HOME": str(tmp_path)}):
        wait_until(lambda: (tmp_path / "emdaq-data").exists() and stored(), 60)
    heard = stored()[0]["transmitters"]
    assert [station["name"] for station in heard] == ["GBZ", "DHO38", "TBB"]
    assert column(heard, "rho_ohm_m") == pytest.approx(80, rel=0.003)
    assert column(heard, "phase_deg") == pytest.approx(45, abs=0.1)


@pytest.mark.parametrize(("gain", "cause"), [({"hzz": 4}, "did you mean 'hz'"), ("high", 'give "auto"')])
def test_a_wrong_gain_is_refused_before_the_run(rig, gain, cause):
    rig.change(procedure={"gain": gain})
    with pytest.raises(InputError, match=f"procedure.gain: .*{cause}"):
        load_station(rig.write())
