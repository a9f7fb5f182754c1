from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gammainc

from emdaq_dsp.earth.layers import MU0, Layers, impedance_with_derivatives
from emdaq_dsp.earth.tem import TemForward, step_off
from emdaq_dsp.errors import InputError
from emdaq_dsp.tem.survey import Geometry, Segment, rectangle

SQUARE = Geometry(loop_corners_m=rectangle(40, 40))
EARTH = Layers([23, 289, 20, 134], [10, 40, 50])
EDGES_S = np.geomspace(5e-6, 4e-3, 16)
PULSE = ((-4.02e-3, 0), (-3.5e-3, 1), (-2e-5, 1), (-1.2e-5, 0.4), (0, 0))


def segment(**changes):
    return Segment(**{"name": "low", "current_a": 1.0, "ramp_off_s": 2e-5, **changes})


def circle(radius_m, corners=180):
    angle = 2 * np.pi / corners
    points = radius_m * np.sqrt(angle / np.sin(angle)) * np.exp(1j * angle * np.arange(corners))
    return Geometry(loop_corners_m=list(zip(points.real, points.imag, strict=True)))


def half_space(time_s, rho=10.0, radius_m=25.0):
    return 3 * rho / radius_m**3 * gammainc(2.5, radius_m**2 * MU0 / (4 * rho * time_s))


def close_to(expected, rel=2e-3):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("radius_m", [5, 25, 200])
@pytest.mark.parametrize("rho", [1, 30, 1e4])
def test_step_off_is_the_closed_half_space_formula(radius_m, rho):
    times_s = np.geomspace(1e-6, 0.1, 41)
    assert step_off(circle(radius_m), Layers([rho]), times_s) == close_to(half_space(times_s, rho, radius_m))


@pytest.mark.parametrize("taper", [0, 0.5, 1])
def test_waveform_earlier_pulses_gates_and_turns_match_a_direct_sum(taper):
    system = segment(waveform=PULSE, base_frequency_hz=60, turns=3, taper=taper)
    places = (np.arange(200) + 0.5) / 200
    weights = 1 - np.cos(np.pi * np.minimum(np.minimum(places, 1 - places) / max(taper / 2, 1e-9), 1))
    times_s = EDGES_S[:-1, None] + np.outer(np.diff(EDGES_S), places)
    nodes, shares = np.polynomial.legendre.leggauss(12)
    expected = np.zeros_like(times_s)
    for age in range(40):
        for (begin_s, first), (end_s, last) in pairwise(PULSE):
            lags_s = times_s[..., None] + age / 120 - begin_s - (end_s - begin_s) * (nodes + 1) / 2
            expected += 3 * (-1) ** age * (first - last) * half_space(lags_s) @ shares / 2
    forward = TemForward(circle(25), system, EDGES_S[:-1], EDGES_S[1:])
    assert forward.response(Layers([10])) == close_to(expected @ weights / weights.sum(), 5e-4)


def test_a_filter_smears_the_decay_and_the_field_of_the_ramp():
    tau_s, ramp_s, times_s = 2e-6, 5e-6, np.geomspace(1e-6, 1e-3, 10)

    def unfiltered(time_s):
        return quad(half_space, max(time_s, 0), time_s + ramp_s)[0] / ramp_s

    def filtered(time_s):
        def smeared(at_s):
            return unfiltered(at_s) * np.exp((at_s - time_s) / tau_s) / tau_s

        return quad(smeared, max(-ramp_s, time_s - 40 * tau_s), time_s, epsabs=0, epsrel=1e-5)[0]

    system = segment(ramp_off_s=ramp_s, lowpass_hz=[1 / (2 * np.pi * tau_s)])
    response = TemForward(circle(25), system, times_s).response(Layers([10]))
    assert response == close_to([filtered(time_s) for time_s in times_s])
    in_ramp = TemForward(circle(25), segment(ramp_off_s=ramp_s), [-2e-6, -6e-6]).response(Layers([10]))
    assert in_ramp == close_to([unfiltered(-2e-6), 0])


def test_a_coincident_loop_sees_its_inductance_and_then_the_central_decay():
    loop = SQUARE.model_copy(update={"coincident": True})
    henry = 2 * MU0 * 40 / np.pi * (np.log(40 / 2e-3) - 0.774)
    assert TemForward(loop, segment(), [-1e-5]).response(Layers([1e5])) == close_to([henry / 1600 / 2e-5])
    assert step_off(loop, EARTH, [0.05]) == close_to(step_off(SQUARE, EARTH, [0.05]))


@pytest.mark.parametrize("component", ["x", "y", "z"])
def test_a_distant_loop_s_primary_field_is_a_dipole_s(component):
    loop = Geometry(loop_corners_m=rectangle(1, 1), receiver_offset_m=(30, -20), receiver_height_m=40)
    place = np.array([30, -20, -40])
    distance = np.linalg.norm(place)
    tesla = MU0 / (4 * np.pi * distance**3) * (3 * place * place[2] / distance**2 - [0, 0, 1])
    response = TemForward(loop, segment(), [-1e-5], component=component).response(Layers([1e6]))
    assert response == close_to([tesla["xyz".index(component)] / 2e-5])


def test_the_order_of_the_corners_and_a_closing_corner_change_nothing():
    corners = SQUARE.loop_corners_m[::-1]
    other = Geometry(loop_corners_m=(*corners, corners[0]))
    assert step_off(other, EARTH, EDGES_S) == close_to(step_off(SQUARE, EARTH, EDGES_S), 1e-8)


def differences(function, earth, step=1e-4):
    count = len(earth.rho_ohm_m)
    logs = np.log([*earth.rho_ohm_m, *earth.thickness_m])
    batches = (np.exp(logs + sign * step * np.eye(len(logs))) for sign in (1, -1))
    above, below = (function(Layers(batch[:, :count], batch[:, count:])) for batch in batches)
    return (above - below) / (2 * step)


@pytest.mark.parametrize("earth", [Layers([50]), Layers([100, 5], [30]), EARTH])
def test_jacobians_match_finite_differences(earth):
    system = segment(waveform=PULSE, base_frequency_hz=60, lowpass_hz=[3e5])
    forward = TemForward(SQUARE, system, EDGES_S[:-1], EDGES_S[1:])
    response, jacobian = forward.response_with_jacobian(earth)
    assert response == close_to(forward.response(earth), 1e-9)
    assert np.abs((jacobian.T - differences(forward.response, earth)) / response).max() < 1e-5

    s = 2j * np.pi * np.geomspace(1e3, 3e5, 7)
    impedance, derivatives = impedance_with_derivatives(earth, s)
    expected = differences(lambda batch: impedance_with_derivatives(batch, s)[0], earth)
    assert np.abs((derivatives - expected) / impedance).max() < 1e-6


def test_a_batch_gives_what_its_earths_give_alone():
    forward = TemForward(SQUARE, segment(), EDGES_S)
    rho = np.array([[10, 100, 3], [200, 20, 50]])
    responses, jacobians = forward.response_with_jacobian(Layers(rho, [15, 30]))
    for row, response, jacobian in zip(rho, responses, jacobians, strict=True):
        alone = forward.response_with_jacobian(Layers(row, [15, 30]))
        assert response == close_to(alone[0], 1e-8)
        assert np.abs((jacobian - alone[1]) / response[:, None]).max() < 1e-8


def test_plane_wave_impedance_of_two_layers_is_the_closed_formula():
    s = 2j * np.pi * np.geomspace(1e2, 1e6, 9)
    top, bottom = np.sqrt(s * MU0 * 100), np.sqrt(s * MU0 * 5)
    tanh = np.tanh(top / 100 * 30)
    expected = top * (bottom + top * tanh) / (top + bottom * tanh)
    assert impedance_with_derivatives(Layers([100, 5], [30]), s)[0] == close_to(expected, 1e-10)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: Layers([10, 20]), "2 resistivities and 0 thicknesses"),
        (lambda: Layers([10, np.nan], [5]), "resistivity of nan"),
        (lambda: Layers([10, 20], [-5]), "thickness of -5"),
        (lambda: step_off(Geometry(loop_corners_m=rectangle(0, 5)), EARTH, [1e-3]), "no area"),
        (lambda: step_off(SQUARE.model_copy(update={"loop_height_m": -1}), EARTH, [1e-3]), "below the"),
        (lambda: step_off(SQUARE.model_copy(update={"coincident": True}), EARTH, [1e-3], "x"), "no x"),
        (lambda: TemForward(SQUARE, segment(ramp_off_s=None), [1e-3]), "low: the turn-off"),
        (lambda: TemForward(SQUARE, segment(waveform=PULSE[::-1]), [1e-3]), "order of time"),
        (lambda: TemForward(SQUARE, segment(lowpass_hz=[0]), [1e-3]), "low-pass"),
        (lambda: TemForward(SQUARE, segment(taper=1.5), [1e-3], [2e-3]), "taper"),
        (lambda: TemForward(SQUARE, segment(), [2e-3], [1e-3]), "each gate"),
        (lambda: TemForward(SQUARE, segment(), [np.nan]), "each gate"),
    ],
)
def test_bad_input_is_refused(act, words):
    with pytest.raises(InputError, match=words):
        act()
