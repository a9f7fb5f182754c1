"""Gated decays made by brute force in the time domain, independently of the deconvolution's factors."""

import numpy as np
from numpy.polynomial.laguerre import laggauss
from numpy.polynomial.legendre import leggauss
from scipy.special import gammainc

from emdaq_dsp.tem.survey import Decay, GatedSegment, Geometry, Segment, rectangle

MU0 = 4e-7 * np.pi


def square(side_m, **more):
    return Geometry(loop_corners_m=rectangle(side_m, side_m), **more)


def half_space(rho, side_m):
    a = side_m / np.sqrt(np.pi)
    return lambda t: 3 * rho / a**3 * gammainc(2.5, MU0 * a * a / (4 * rho * t))


def thin_sheet(siemens, depth_m, side_m):
    """Maxwell's receding image."""
    a, speed = side_m / np.sqrt(np.pi), 2 / (MU0 * siemens)
    return lambda t: 1.5 * MU0 * a * a * speed * (z := 2 * depth_m + speed * t) / (a * a + z * z) ** 2.5


def polarisable(rho, side_m):
    ground = half_space(rho, side_m)
    return lambda t: ground(t) - ground(2e-4) * np.exp(-np.sqrt(t / 5e-4))


def reversing(rho, side_m):
    """With a negative part that ends as a power law, like that of a polarisable layer."""
    ground = half_space(rho, side_m)
    return lambda t: ground(t) - ground(2e-4) * (1 + t / 5e-4) ** -2.5


def segment(ramp_s, base_hz=25.0, name="main", **more):
    on_s = -ramp_s - 0.25 / base_hz
    waveform = ((on_s, 0), (on_s + 2e-4, 1), (-ramp_s, 1), (0, 0))
    return Segment(
        name=name, current_a=1, ramp_off_s=ramp_s, waveform=waveform, base_frequency_hz=base_hz, **more
    )


def _gate_means(step, part, open_s, close_s):
    x, w = leggauss(24)
    x, w = (x + 1) / 2, w / 2
    edge = np.minimum(np.minimum(x, 1 - x) / (part.taper / 2), 1) if part.taper else 1
    gate = w * (1 - np.cos(np.pi * edge)) / 2
    t = open_s[:, None] + (close_s - open_s)[:, None] * x
    delays, shares = np.zeros(1), np.ones(1)
    for hz in part.lowpass_hz:  # only for gates many time constants after the ramp
        lag, share = laggauss(3)
        delays = (delays[:, None] + lag / (2 * np.pi * hz)).ravel()
        shares = np.outer(shares, share).ravel()
    t = t[..., None] - delays
    total = 0
    for (start, before), (end, after) in zip(part.waveform, part.waveform[1:], strict=False):
        for pulse in range(12 if before != after else 0):
            age = t[..., None] - start - (end - start) * x + pulse / (2 * part.base_frequency_hz)
            total += (-1) ** pulse * (0.5 if pulse == 11 else 1) * (before - after) * (step(age) @ w)
    return part.turns * total @ shares @ gate / gate.sum()


def gated(step, part, first_s=3e-5, last_s=7e-3, count=19, error=1e-12):
    edges = np.geomspace(first_s, last_s, count + 1)
    open_s, close_s = edges[:-1], edges[1:]
    time_s = np.sqrt(open_s * close_s)
    decay = Decay(
        _gate_means(step, part, open_s, close_s), error * np.sqrt(1e-3 / time_s), np.zeros(count, bool)
    )
    return GatedSegment(part, time_s, open_s, close_s, {"z": decay})


def changed(clean, **fields):
    decay = Decay(**vars(clean.decays["z"]) | fields)
    return GatedSegment(clean.segment, clean.time_s, clean.open_s, clean.close_s, {"z": decay})


def noisy(clean, rng):
    decay = clean.decays["z"]
    return changed(clean, measured=rng.normal(decay.measured, decay.error))
