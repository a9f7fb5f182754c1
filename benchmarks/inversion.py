"""TEM forward responses and HEM inversions beside SimPEG's, on one thread. Needs `pip install simpeg`."""

import contextlib
import io
import logging
import math
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import least_s, require_peer
from emdaq.survey.registry import all_adapters
from emdaq_dsp.earth.coil_pairs import CoilPairForward
from emdaq_dsp.earth.layers import Layers
from emdaq_dsp.earth.tem import TemForward
from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.inversion.models import invert
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.tem.survey import Geometry, Segment, rectangle

require_peer("simpeg")

import simpeg
from discretize import TensorMesh
from simpeg import data_misfit, directives, inverse_problem, inversion, maps, optimization, regularization
from simpeg.electromagnetics import frequency_domain as fdem
from simpeg.electromagnetics import time_domain as tdem

SOUNDINGS, PEER_SOUNDINGS = 1000, 20
HEM_HZ, SEPARATION_M, HEIGHT_M = [387.0, 1820.0, 8225.0, 41550.0, 133200.0], 8.0, 35.0


def tem_forward(name, corners_m, make_source):
    times_s, thickness_m = np.geomspace(1e-5, 1e-2, 30), np.geomspace(2, 40, 19)
    rho_ohm_m = 50 * np.exp(np.sin(np.arange(20) / 2))
    ours = TemForward(
        Geometry(loop_corners_m=corners_m), Segment(name="", current_a=1, ramp_off_s=0), times_s
    )
    receiver = tdem.receivers.PointMagneticFluxTimeDerivative(np.zeros((1, 3)), times_s, "z")
    theirs = tdem.Simulation1DLayered(
        survey=tdem.Survey([make_source([receiver])]), thicknesses=thickness_m, rhoMap=maps.IdentityMap(nP=20)
    )
    earth = Layers(rho_ohm_m, thickness_m)
    apart = np.abs(np.abs(theirs.dpred(rho_ohm_m)) / ours.response(earth) - 1).max()
    own_s, peer_s = least_s(lambda: ours.response(earth), 100), least_s(lambda: theirs.dpred(rho_ohm_m), 20)
    print(f"TEM, {name}: {1e3 * own_s:.2f} ms, {peer_s / own_s:.1f} times SimPEG; {100 * apart:.2f} % apart")


def flight():
    rng, pairs = np.random.default_rng(1), len(HEM_HZ)
    earths = Layers([100, 10, 80], rng.uniform(5, 30, (SOUNDINGS, 2)))
    system = {"frequency_hz": HEM_HZ, "separation_m": [SEPARATION_M] * pairs, "geometry": ["hcp"] * pairs}
    forward = CoilPairForward(
        np.tile(HEM_HZ, (SOUNDINGS, 1)),
        np.full(pairs, SEPARATION_M),
        system["geometry"],
        np.full(SOUNDINGS, HEIGHT_M),
    )
    clean, _ = forward.response_with_jacobian(earths, np.arange(SOUNDINGS))
    noisy = clean * rng.normal(1, 0.03, clean.shape)
    rest = dict.fromkeys(("rho_ohm_m", "apparent_depth_m", "centroid_depth_m"), (math.nan,) * pairs)
    rest |= dict.fromkeys(("magnetic_nt", "power_line", "sferics_ppm", "height_source"))
    rest |= system | {"height_m": HEIGHT_M, "flags": [], "coil_flags": [[]] * pairs}
    return [
        HemSample(id=str(n), inphase_ppm=ppm.real, quadrature_ppm=ppm.imag, **rest)
        for n, ppm in enumerate(noisy)
    ]


def peer_inversion(model):
    """The same data, errors and layers. Returns its rms, and how far the two responses are apart."""
    observed, error, predicted = (
        np.ravel([getattr(curve, name) for curve in model.data], "F")
        for name in ("observed", "error", "predicted")
    )
    place, count = np.array([[SEPARATION_M, 0, HEIGHT_M]]), len(model.rho_ohm_m)
    receiver = fdem.receivers.PointMagneticFieldSecondary(place, "z", data_type="ppm", component="both")
    survey = fdem.Survey(
        [fdem.sources.MagDipole([receiver], hz, np.array([0, 0, HEIGHT_M])) for hz in HEM_HZ]
    )
    simulation = fdem.Simulation1DLayered(
        survey=survey, thicknesses=np.diff(model.depth_top_m), rhoMap=maps.ExpMap(nP=count)
    )
    misfit = data_misfit.L2DataMisfit(simpeg.Data(survey, observed, standard_deviation=error), simulation)
    smooth = regularization.WeightedLeastSquares(TensorMesh([count]), alpha_s=1e-6, alpha_x=1)
    problem = inverse_problem.BaseInvProblem(misfit, smooth, optimization.InexactGaussNewton(maxIter=20))
    steps = [
        directives.BetaEstimate_ByEig(1, random_seed=1),
        directives.BetaSchedule(4, 1),
        directives.TargetMisfit(),
    ]
    found = inversion.BaseInversion(problem, steps).run(np.full(count, np.log(50)))
    apart = np.abs(simulation.dpred(np.log(model.rho_ohm_m)) / predicted - 1).max()
    return np.sqrt(misfit(found) / len(observed)), apart


def hem_occam():
    sites, models, peer = [(sample,) for sample in flight()], [], []
    own_s = least_s(lambda: models.extend(invert(sites, InversionSettings(), all_adapters())), 3)
    with contextlib.redirect_stdout(io.StringIO()):
        peer_s = least_s(lambda: peer.extend(map(peer_inversion, models[:PEER_SOUNDINGS])), 2)
    ratio, (rms, apart) = peer_s * SOUNDINGS / PEER_SOUNDINGS / own_s, np.transpose(peer)
    print(
        f"HEM, {SOUNDINGS} soundings: {own_s:.2f} s, {ratio:.0f} times SimPEG (timed on {PEER_SOUNDINGS}); "
        f"median rms {np.median([model.rms for model in models]):.2f} and {np.median(rms):.2f}; "
        f"{100 * apart.max():.2f} % apart"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    square = rectangle(50, 50)
    wire = np.array([(x, y, 0) for x, y in (*square, square[0])], float)
    circle = [
        (28 * math.cos(angle), 28 * math.sin(angle))
        for angle in np.linspace(0, 2 * np.pi, 360, endpoint=False)
    ]
    with threadpool_limits(1):
        tem_forward("square loop", square, lambda receivers: tdem.sources.LineCurrent(receivers, wire))
        tem_forward(
            "circular loop",
            circle,
            lambda receivers: tdem.sources.CircularLoop(receivers, np.zeros(3), radius=28),
        )
        hem_occam()
