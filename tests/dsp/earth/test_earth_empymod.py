"""The only file that calls empymod, whose first call compiles for a while."""

import empymod
import numpy as np
import pytest

from emdaq_dsp.earth.coil_pairs import CoilPairForward
from emdaq_dsp.earth.layers import MU0, Layers
from emdaq_dsp.earth.tem import step_off
from emdaq_dsp.tem.survey import Geometry, rectangle
from tests.dsp.soundings import HEM_HZ

TIMES_S = np.geomspace(5e-6, 1e-2, 14)
EARTHS = {
    "garzweiler": Layers([23, 289, 20, 134], [10, 40, 50]),
    "salt water": Layers([10, 1], [30]),
    "thin clay": Layers([500, 3, 1000], [40, 4]),
}
TRIANGLE = ((30, -10), (-5, 35), (-25, -25))
BIRD = {"loop_height_m": 30, "receiver_offset_m": (-12, 3), "receiver_height_m": 32}
SYSTEMS = {
    "central": (Geometry(loop_corners_m=rectangle(50, 50)), "z"),
    "large": (Geometry(loop_corners_m=rectangle(400, 200), receiver_offset_m=(40, 10)), "z"),
    "outside": (Geometry(loop_corners_m=TRIANGLE, receiver_offset_m=(70, 20)), "z"),
    "outside x": (Geometry(loop_corners_m=TRIANGLE, receiver_offset_m=(70, 20)), "x"),
    "airborne": (Geometry(loop_corners_m=rectangle(17, 17), **BIRD), "z"),
    "airborne y": (Geometry(loop_corners_m=rectangle(17, 17), **BIRD), "y"),
}


def oracle(geometry, earth, component, x, y):
    """Each side is a row of electric dipoles. Their galvanic parts cancel around the loop."""
    # A bird's late horizontal field is what little the sides leave of each other, and empymod's
    # quick interpolation between offsets would spoil it.
    exact = component != "z" and geometry.loop_height_m > 0
    begin = np.array(geometry.loop_corners_m, float)
    side = np.roll(begin, -1, axis=0) - begin
    nodes, shares = np.polynomial.legendre.leggauss(3 if exact else 24)
    places = (begin[:, None] + side[:, None] * (nodes[:, None] + 1) / 2).reshape(-1, 2)
    steps = (side[:, None] * shares[:, None] / 2).reshape(-1, 2)
    still = np.zeros(len(earth.rho_ohm_m) + 1)
    field = 0
    for axis in (0, 1):
        field += steps[:, axis] @ np.transpose(
            empymod.dipole(
                src=[0, 0, -geometry.loop_height_m],
                rec=[x - places[:, 0], y - places[:, 1], -geometry.receiver_height_m],
                depth=[0, *np.cumsum(earth.thickness_m)],
                res=[2e14, *earth.rho_ohm_m],
                freqtime=TIMES_S,
                signal=0,
                ab=41 + 10 * "xyz".index(component) + axis,
                epermH=still,
                epermV=still,
                xdirect=None,
                htarg={"dlf": "key_401_2009", "pts_per_dec": 0 if exact else -1},
                ftarg={"dlf": "key_201_2012", "pts_per_dec": -1},
                verb=0,
            )
        )
    return MU0 * np.asarray(field)


def worst_error(ours, theirs):
    """Relative, but against the neighbouring gates where the decay passes through zero."""
    size = np.abs(theirs)
    for gate in np.flatnonzero(np.diff(np.sign(theirs))):
        size[gate : gate + 2] = size[gate : gate + 2].max()
    return np.max(np.abs(ours - theirs) / size)


@pytest.mark.parametrize("earth", EARTHS.values(), ids=EARTHS)
@pytest.mark.parametrize(("geometry", "component"), SYSTEMS.values(), ids=SYSTEMS)
def test_step_off_agrees_with_empymod(geometry, component, earth):
    expected = oracle(geometry, earth, component, *geometry.receiver_offset_m)
    assert worst_error(step_off(geometry, earth, TIMES_S, component), expected) < 2e-3


def test_a_coincident_loop_is_empymod_s_mean_over_the_loop():
    geometry = Geometry(loop_corners_m=rectangle(25, 25), coincident=True)
    earth = EARTHS["garzweiler"]
    nodes, shares = (values[3:] for values in np.polynomial.legendre.leggauss(6))
    fields = [[oracle(geometry, earth, "z", 12.5 * x, 12.5 * y) for x in nodes] for y in nodes]
    expected = np.einsum("x,y,xyt->t", shares, shares, fields)
    assert worst_error(step_off(geometry, earth, TIMES_S), expected) < 2e-3


@pytest.mark.parametrize("height_m", [2.0, 10.0, 16.0, 35.0, 150.0])
@pytest.mark.parametrize(("pair", "ab"), [("hcp", 66), ("vcp", 55), ("vcx", 44)])
@pytest.mark.parametrize(
    "earth", [Layers([100, 10, 200], [30, 25]), Layers([3000, 0.5], [20]), Layers([5000, 5000], [1])]
)
def test_hem_agrees_with_empymod(earth, pair, ab, height_m):
    still = np.zeros(len(earth.rho_ohm_m) + 1)
    coils = {"src": [0, 0, -height_m], "rec": [8, 0, -height_m], "freqtime": HEM_HZ, "ab": ab, "verb": 0}
    layers = {"depth": [0, *np.cumsum(earth.thickness_m)], "res": [2e14, *earth.rho_ohm_m]}
    ground = empymod.dipole(
        **coils, **layers, epermH=still, epermV=still, xdirect=None, htarg={"dlf": "key_401_2009"}
    )
    air = empymod.dipole(**coils, depth=[], res=2e14, epermH=0, epermV=0)
    expected = (-1e6 if pair == "vcx" else 1e6) * np.asarray(ground / air)
    forward = CoilPairForward(np.array([HEM_HZ]), np.full(6, 8.0), [pair] * 6, np.array([height_m]))
    ppm, _ = forward.response_with_jacobian(Layers([earth.rho_ohm_m], earth.thickness_m), np.arange(1))
    assert ppm[0] == pytest.approx(expected, rel=2e-3, abs=1e-3)
