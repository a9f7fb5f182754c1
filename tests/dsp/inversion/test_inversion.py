"""Known earths come back from their soundings."""

import numpy as np
import pytest
from pydantic import ValidationError

from emdaq_dsp.earth.layers import Layers
from emdaq_dsp.errors import InputError
from emdaq_dsp.hem.inversion import HemAdapter, hem_data
from emdaq_dsp.inversion.models import invert
from emdaq_dsp.inversion.neighbours import tie_matrix
from emdaq_dsp.inversion.problem import Problem
from emdaq_dsp.inversion.results import Model
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.rmt.inversion import RmtAdapter, rmt_data
from emdaq_dsp.rmt.results import Transmitter
from emdaq_dsp.tem.inversion import TemAdapter, tem_data
from tests.dsp.soundings import conductance_s, flat_flight, hem, log_error, rmt, tem

CLAY = Layers([100, 10, 200], [30, 25])
COVERED = Layers([150, 15, 150, 30], [2, 3, 45])
MARQUARDT = {"algorithm": "marquardt", "layers": 3}
ADAPTERS = {adapter.result_type: adapter() for adapter in (HemAdapter, RmtAdapter, TemAdapter)}


def one(*site, **settings):
    return invert([site], InversionSettings(**settings), ADAPTERS)[0]


def each(soundings, **settings):
    return invert([(sounding,) for sounding in soundings], InversionSettings(**settings), ADAPTERS)


def test_jacobians_agree_with_finite_differences():
    settings = InversionSettings()
    joint = Problem([rmt_data(rmt(CLAY), settings), tem_data(tem(CLAY), settings)], "tem")
    at = np.log([[70, 20, 150, 20, 30, 1.2]])
    for problem in (joint, Problem([hem_data(flat_flight(1), settings)], None)):
        changes = [
            problem.fit(at - step, None, problem.rows).misfit
            - problem.fit(at + step, None, problem.rows).misfit
            for step in 1e-4 * np.eye(6)
        ]
        found = problem.fit(at, None, problem.rows).jacobian
        assert found == pytest.approx(np.stack(changes, -1) / 2e-4, abs=1e-3)


@pytest.mark.parametrize("roughness", [1, 2])
def test_occam_fits_two_moments_and_finds_the_conductance(roughness):
    model = one(tem(CLAY, site="A"), roughness=roughness)
    assert (model.method, model.site, model.sources, model.flags) == ("tem", "A", ["t"], [])
    assert model.rms == pytest.approx(1, abs=0.03)
    true_s = conductance_s([0, 30, 55], CLAY.rho_ohm_m)
    assert conductance_s(model.depth_top_m, model.rho_ohm_m) == pytest.approx(true_s, rel=0.1)
    (curve,) = model.data
    earth = Layers(model.rho_ohm_m, np.diff(model.depth_top_m))
    assert curve.predicted == pytest.approx(100 * np.array(tem(earth).error_v_per_am2), rel=1e-3)
    assert Model.model_validate_json(model.model_dump_json()) == model


def test_a_half_space_stays_one_and_a_conductor_is_seen_less_deep():
    resistive, conductive = one(rmt(Layers([300]))), one(rmt(Layers([3])))
    assert resistive.rho_ohm_m == pytest.approx([300] * 30, rel=0.01)
    skin_m = 503 * np.sqrt(300 / 12e3)
    assert skin_m < resistive.doi_m < 2.5 * skin_m
    assert conductive.doi_m == pytest.approx(resistive.doi_m / 10, rel=0.05)


def test_scalar_stations_serve_where_there_is_no_tensor():
    sounding = rmt(COVERED)
    blank = dict.fromkeys(Transmitter.model_fields) | {"snr_db": 30, "field_a_per_m": 1e-6}
    stations = [
        Transmitter(**blank | dict(band.determinant) | {"frequency_hz": band.frequency_hz})
        for band in sounding.tensor
    ]
    assert one(sounding.model_copy(update={"tensor": [], "transmitters": stations})) == one(sounding)


def test_marquardt_finds_the_layers_and_says_which_are_resolved():
    model = one(tem(CLAY, first_s=1e-5), **MARQUARDT)
    assert model.rho_ohm_m[:2] == pytest.approx([100, 10], rel=0.1)
    assert model.depth_top_m == pytest.approx([0, 30, 55], rel=0.1)
    found = model.resolution
    assert found.rho_importance[1] > 0.9
    assert found.rho_sd_factor[1] < 1.2
    assert found.effective_parameters == pytest.approx(
        sum(found.rho_importance + found.thickness_importance), abs=0.01
    )
    hidden = one(rmt(Layers([10, 1, 1000], [3, 60])), **MARQUARDT, bounds=[{"layer": 2, "thickness_m": 60}])
    assert hidden.resolution.rho_importance[2] < 0.01
    assert hidden.resolution.rho_sd_factor[2] > 2


def test_fixed_and_bounded_parameters_hold():
    bounds = [{"layer": 1, "thickness_m": 30}, {"layer": 3, "rho_ohm_m": [20, 120]}]
    model = one(tem(CLAY), **MARQUARDT, bounds=bounds)
    assert (model.depth_top_m[1], model.rho_ohm_m[2]) == (30, 120)
    assert "at_bound" in model.flags
    assert (model.resolution.thickness_importance[0], model.resolution.thickness_sd_factor[0]) == (0, 1)
    assert min(one(tem(CLAY), rho_ohm_m=[20, 1e3]).rho_ohm_m) == 20


def test_flagged_gates_stay_out_and_a_poor_fit_is_called_one():
    sounding = tem(CLAY)
    values, flags = list(sounding.measured_v_per_am2), list(sounding.gate_flags)
    values[5], flags[5] = 3 * values[5], ["clipped"]
    spoilt = sounding.model_copy(update={"measured_v_per_am2": values})
    assert "poor_fit" in one(spoilt).flags
    model = one(spoilt.model_copy(update={"gate_flags": flags}))
    assert (model.flags, len(model.data[0].observed)) == ([], len(values) - 1)
    assert one(spoilt, error_floor_percent=30).flags == []


def test_a_sounding_without_data_still_replaces_the_model_before():
    sounding = tem(CLAY, "2", replaces="1")
    model = one(sounding.model_copy(update={"gate_flags": [["clipped"]] * len(sounding.time_s)}))
    assert (model.id, model.replaces, model.flags, model.rho_ohm_m) == ("2.model", "1.model", ["no_data"], [])


def test_joint_inversion_resolves_a_thin_shallow_layer_better_than_tem_alone():
    shallow_m = np.arange(2.1, 5, 0.1)  # within the layer
    alone, joint = one(tem(COVERED)), one(rmt(COVERED), tem(COVERED))
    assert (joint.method, joint.sources, joint.flags) == ("rmt+tem", ["r", "t"], [])
    assert log_error(joint, COVERED, shallow_m) < 0.7 * log_error(alone, COVERED, shallow_m)
    layered = one(rmt(COVERED), tem(COVERED), algorithm="marquardt")
    assert layered.depth_top_m[1:3] == pytest.approx([2, 5], abs=1.5)


@pytest.mark.parametrize("method", ["tem", "rmt"])
@pytest.mark.parametrize("algorithm", ["occam", "marquardt"])
def test_a_free_factor_finds_a_wrong_calibration(method, algorithm):
    gains = {"tem": 1, "rmt": 1} | {method: 1.5}
    site = rmt(CLAY, gain=gains["rmt"]), tem(CLAY, gain=gains["tem"], first_s=1e-5)
    model = one(*site, algorithm=algorithm, calibrate=method)
    assert model.calibration_factor == pytest.approx(1.5, rel=0.1)
    assert model.rms < 1.05


def test_a_hem_model_is_small_and_does_not_depend_on_its_batch():
    samples = flat_flight(70)
    samples[3] = samples[3].model_copy(update={"height_m": float("nan")})
    samples[4] = samples[4].model_copy(update={"flags": ["calibrating"]})
    models = each(samples)
    assert [model.sources for model in models] == [[sample.id] for sample in samples]
    assert [at for at, model in enumerate(models) if model.flags] == [3, 4]
    assert models[66].rho_ohm_m == pytest.approx(one(samples[66]).rho_ohm_m, rel=1e-3)
    assert len(models[0].model_dump_json()) < 1100


def valley(places_m):
    depths_m = [12 + 8 * np.sin(north_m / 100 + east_m / 150) for north_m, east_m in places_m]
    earths = [Layers([100, 10, 80], [depth_m, 20]) for depth_m in depths_m]
    batch = Layers(earths[0].rho_ohm_m, [earth.thickness_m for earth in earths])
    return earths, hem(batch, [35.0] * len(earths), 1.0, places_m)


def mean_error(models, earths):
    return np.mean([log_error(*pair, np.arange(0.5, 50)) for pair in zip(models, earths, strict=True)])


@pytest.mark.parametrize(("settings", "gain"), [({}, 0.9), (MARQUARDT, 0.7)])
def test_lateral_constraints_bring_a_noisy_line_closer_to_the_truth(settings, gain):
    earths, samples = valley([(4.0 * at, 0.0) for at in range(80)])
    tied = each(samples, constraint="lateral", **settings)
    assert mean_error(tied, earths) < gain * mean_error(each(samples, **settings), earths)
    assert np.median([model.rms for model in tied]) < 1.2


def test_delaunay_ties_help_an_area_in_any_order():
    earths, samples = valley(np.random.default_rng(2).uniform(0, 60, (70, 2)))
    tied = each(samples, constraint="spatial", **MARQUARDT)
    assert mean_error(tied, earths) < 0.7 * mean_error(each(samples, **MARQUARDT), earths)


def test_ties_loosen_with_distance_and_an_area_needs_positions():
    _, samples = valley([(0, 0), (10, 0), (50, 0)])
    ties = tie_matrix(samples, InversionSettings(constraint="lateral", tie_distance_m=10)).toarray()
    assert [ties[0, 1], ties[1, 2], ties[0, 2]] == pytest.approx(
        [*(-(np.log([1.3, 1.6]) ** -2)), 0], rel=1e-3
    )
    with pytest.raises(InputError, match="has no position"):
        each([rmt(CLAY)], constraint="spatial")


@pytest.mark.parametrize("settings", [{}, MARQUARDT])
def test_each_model_starts_the_next_on_one_set_of_layers(settings):
    earths = [Layers([100, 10, 200], [depth_m, 25]) for depth_m in (20, 25, 30)]
    models = each(map(tem, earths), constraint="sequential", **settings)
    assert [model.flags for model in models] == [[]] * 3
    if settings:
        assert [model.depth_top_m[1] for model in models] == pytest.approx([20, 25, 30], rel=0.15)
    else:
        assert models[0].depth_top_m == models[2].depth_top_m


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bounds": [{"layer": 1, "rho_ohm_m": 5}]}, "need algorithm"),
        (MARQUARDT | {"bounds": [{"layer": 4}]}, "from 1 to 3"),
        (MARQUARDT | {"bounds": [{"layer": 3, "thickness_m": 5}]}, "has no thickness"),
        ({"rho_ohm_m": [10, 1]}, "lower limit first"),
        ({"layers": 3}, "5 or more"),
    ],
)
def test_contradictory_settings_are_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        InversionSettings(**settings)
