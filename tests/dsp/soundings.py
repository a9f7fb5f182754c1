"""Soundings over known earths, for the inversion's tests."""

import numpy as np

from emdaq_dsp.earth.coil_pairs import CoilPairForward
from emdaq_dsp.earth.layers import MU0, Layers
from emdaq_dsp.earth.tem import TemForward
from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.rmt.impedance import tensor_band
from emdaq_dsp.rmt.results import RmtSounding
from emdaq_dsp.tem.sounding import make_sounding
from emdaq_dsp.tem.survey import Decay, GatedSegment, Geometry, Segment, rectangle

HEM_HZ = [387.0, 1820.0, 3300.0, 8225.0, 41550.0, 133200.0]
HEM_PAIRS = ["hcp", "hcp", "vcx", "hcp", "hcp", "hcp"]
METRES_PER_DEGREE = 111_195


def tem(earth, name="t", gain=1.0, first_s=3e-5, seed=1, **fields):
    geometry, edges_s = Geometry(loop_corners_m=rectangle(50, 50)), np.geomspace(first_s, 4e-3, 19)
    segments = []
    for turns, edges in ((1, edges_s[:11]), (4, edges_s[8:])):
        segment = Segment(name=str(turns), current_a=5, turns=turns, ramp_off_s=5e-6 * turns)
        true = gain * TemForward(geometry, segment, edges[:-1], edges[1:]).response(earth)
        noisy = true * np.random.default_rng([seed, turns]).normal(1, 0.01, len(true))
        decay = Decay(noisy, 0.01 * true, np.zeros(len(true), bool))
        segments.append(
            GatedSegment(segment, np.sqrt(edges[:-1] * edges[1:]), edges[:-1], edges[1:], {"z": decay})
        )
    return make_sounding(name, geometry, segments, **fields)


def rmt(earth, name="r", gain=1.0, **fields):
    """By Wait's recursion, and not by the kernel under test."""
    bands = []
    for frequency_hz in np.geomspace(12e3, 250e3, 9):
        own = np.sqrt(2j * np.pi * frequency_hz * MU0 * earth.rho_ohm_m)
        z = own[-1]
        for at in reversed(range(len(earth.thickness_m))):
            tanh = np.tanh(own[at] / earth.rho_ohm_m[at] * earth.thickness_m[at])
            z = own[at] * (z + own[at] * tanh) / (own[at] + z * tanh)
        z *= np.sqrt(gain)
        bands.append(
            tensor_band(frequency_hz, np.array([[0, z], [-z, 0]]), np.full((2, 2), abs(z) / 200), None, 0)
        )
    return RmtSounding(id=name, duration_s=1, tensor=bands, **fields)


def hem(earths, heights_m, noise=0.0, places_m=None):
    """A sample for each earth of a batch; by default 4 m apart, going north."""
    count, rng = len(heights_m), np.random.default_rng(5)
    forward = CoilPairForward(
        np.tile(HEM_HZ, (count, 1)), np.full(6, 8.0), HEM_PAIRS, np.array(heights_m, float)
    )
    ppm, _ = forward.response_with_jacobian(earths, np.arange(count))
    parts = np.array([ppm.real, ppm.imag])
    parts += noise * np.hypot(0.05 * parts, 5) * rng.normal(size=parts.shape)
    places = [(4.0 * at, 0.0) for at in range(count)] if places_m is None else places_m
    unknown = dict.fromkeys(("rho_ohm_m", "apparent_depth_m", "centroid_depth_m"), [None] * 6)
    return [
        HemSample(
            id=str(at + 1),
            line="10",
            latitude_deg=places[at][0] / METRES_PER_DEGREE,
            longitude_deg=places[at][1] / METRES_PER_DEGREE,
            frequency_hz=HEM_HZ,
            separation_m=[8.0] * 6,
            geometry=HEM_PAIRS,
            inphase_ppm=parts[0, at].tolist(),
            quadrature_ppm=parts[1, at].tolist(),
            coil_flags=[[]] * 6,
            height_m=heights_m[at],
            height_source="laser",
            flags=[],
            **unknown,
            **dict.fromkeys(("magnetic_nt", "power_line", "sferics_ppm")),
        )
        for at in range(count)
    ]


def flat_flight(count):
    return hem(Layers(np.tile([80.0, 10.0], (count, 1)), [15]), np.linspace(30, 45, count), noise=0.5)


def rho_at(tops_m, rho_ohm_m, depths_m):
    return np.array(rho_ohm_m)[np.searchsorted(tops_m, depths_m, "right") - 1]


def log_error(model, earth, depths_m):
    true = rho_at(np.append(0, np.cumsum(earth.thickness_m)), earth.rho_ohm_m, depths_m)
    return np.sqrt(np.mean(np.log(rho_at(model.depth_top_m, model.rho_ohm_m, depths_m) / true) ** 2))


def conductance_s(tops_m, rho_ohm_m, depth_m=100):
    return (np.diff(np.minimum([*tops_m, depth_m], depth_m)) / rho_ohm_m).sum()
