"""Radio stations over two layers that differ along and across a strike, by Wait's recursion."""

import numpy as np

from emdaq.formats.toml import overlaid
from emdaq_dsp.rmt.processor import RmtProcessor
from emdaq_dsp.rmt.results import RmtSounding
from emdaq_dsp.rmt.settings import RmtSettings
from emdaq_dsp.stream import StreamFormat
from tests.dsp.blocks import cut, run

MU0 = 4e-7 * np.pi
RATE_HZ = 400e3
STRIKE_DEG = 30.0
TIPPER = np.array([0.2 + 0.05j, -0.1 + 0.08j])
STATIONS = {  # Hz: bearing
    16_400: 9, 19_600: 112, 21_700: 140, 23_400: 41, 24_000: 95, 37_500: 150, 45_900: 20, 60_000: 118,
    77_500: 75, 81_000: 172, 129_100: 60, 162_000: 35, 183_000: 130,
}  # fmt: skip
AM_FROM_HZ = 150e3


def two_layers(hz, top, below, depth_m=8.0):
    own, under = (np.sqrt(2j * np.pi * hz * MU0 * rho) for rho in (top, below))
    bend = np.tanh(own / top * depth_m)
    return own * (under + own * bend) / (own + under * bend)


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


def impedance(hz):
    along, across = two_layers(hz, 100.0, 10.0), two_layers(hz, 200.0, 40.0)
    principal = np.moveaxis([[0 * along, along], [-across, 0 * along]], (0, 1), (-2, -1))
    return turn(STRIKE_DEG).T @ principal @ turn(STRIKE_DEG)


def scalar(hz, bearing_deg):
    """Resistivity and phase."""
    value = (turn(bearing_deg) @ impedance(hz) @ turn(bearing_deg).T)[0, 1]
    return abs(value) ** 2 / (2 * np.pi * hz * MU0), np.degrees(np.angle(value))


def record(stations=STATIONS, duration_s=0.5, seed=0, amplitudes=None):
    """Ex, Ey in V/m and Hx, Hy, Hz in A/m, with no noise; it repeats seamlessly."""
    rng, times_s = np.random.default_rng(seed), np.arange(round(duration_s * RATE_HZ)) / RATE_HZ
    horizontal = np.zeros((len(times_s), 2))
    for hz, bearing_deg in stations.items():
        phase = 2 * np.pi * hz * times_s + rng.uniform(0, 6)
        if hz < AM_FROM_HZ:
            bits = rng.permutation(np.resize([-1, 1], round(200 * duration_s)))
            wave = np.cos(phase + 2 * np.pi * 50 * np.cumsum(bits[(times_s * 200).astype(int)]) / RATE_HZ)
        else:
            tones_hz = 2 * rng.integers(100, 2200, 6)
            wave = np.cos(phase) * (1 + 0.1 * np.cos(2 * np.pi * np.outer(times_s, tones_hz)).sum(axis=1))
        horizontal += np.outer((amplitudes or {}).get(hz, 1e-6) * wave, turn(bearing_deg)[1])
    spectra = np.fft.rfft(horizontal, axis=0)
    electric = np.einsum("fij,fj->fi", impedance(np.fft.rfftfreq(len(times_s), 1 / RATE_HZ) + 1e-9), spectra)
    return np.fft.irfft(np.column_stack([electric, spectra, spectra @ TIPPER]), axis=0)


def noisy(samples, seed=0, level=2e-7):
    return samples + np.random.default_rng(seed).standard_normal(samples.shape) * level * np.array(
        [3, 3, 1, 1, 1]
    )


def settings(names=("ex", "ey", "hx", "hy", "hz"), **changes):
    order = ("ex", "ey", "hx", "hy", "hz")
    channels = {n: {"index": order.index(n), "unit": "V/m" if n[0] == "e" else "A/m"} for n in names}
    return RmtSettings(**overlaid({"channels": channels}, changes))


def outputs(samples, method, stream=None, events=(), **cutting):
    stream = stream or StreamFormat.uniform(RATE_HZ, samples.shape[1])
    processor = RmtProcessor(method, stream)
    early = [output for event in events for output in processor.mark(event)]
    return early + run(processor, cut(samples, stream, **cutting))


def sounding(samples, method=None, **options):
    (only,) = (o for o in outputs(samples, method or settings(), **options) if isinstance(o, RmtSounding))
    return only
