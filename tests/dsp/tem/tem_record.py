"""Raw TEM records over a half-space, from its closed formula (Ward and Hohmann 1988, eq. 4.97)."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import quad
from scipy.special import erf

from emdaq.formats.toml import overlaid
from emdaq_dsp.stream import StreamFormat
from emdaq_dsp.tem.processor import TemProcessor
from emdaq_dsp.tem.results import TemSounding
from emdaq_dsp.tem.settings import TemSettings
from tests.dsp.blocks import cut, run

MU0 = 4e-7 * np.pi
RADIUS_M, RHO_OHM_M = 50 / np.sqrt(np.pi), 20.0
CURRENT_A, AREA_M2, RAMP_S, RAMP_ON_S = 4.0, 100.0, 40e-6, 200e-6
EDGES_S = np.geomspace(50e-6, 3e-3, 13)


def field(time_s):
    """B in T/A after a step-off; all of it before."""
    u = RADIUS_M * np.sqrt(MU0 / (4 * RHO_OHM_M * np.maximum(time_s, 1e-15)))
    exact = 3 / (np.sqrt(np.pi) * u) * np.exp(-(u**2)) + (1 - 1.5 / u**2) * erf(u)
    series = 8 / (15 * np.sqrt(np.pi)) * u**3 * (1 - 3 / 7 * u**2)
    return MU0 / (2 * RADIUS_M) * np.where(u < 0.03, series, exact)


def decay(time_s, half_s):
    """V/(A m2) from the end of a positive pulse's ramp, with five pulses before it."""
    total = 0.0
    for age in range(6):
        off_s = time_s + age * half_s
        on_s = off_s + half_s / 2 + RAMP_S
        rise = (field(on_s - RAMP_ON_S) - field(on_s)) / RAMP_ON_S
        total = total + (-1) ** age * ((field(off_s) - field(off_s + RAMP_S)) / RAMP_S - rise)
    return total


@cache
def gate_means(base_hz, taper=0.0):
    def mean(open_s, close_s):
        def weight(t):
            inside = min(t - open_s, close_s - t) / (close_s - open_s)
            return np.sin(np.pi * inside / taper) ** 2 if inside < taper / 2 else 1.0

        weighted = quad(lambda t: weight(t) * decay(t, 0.5 / base_hz), open_s, close_s, epsabs=0, epsrel=1e-6)
        return weighted[0] / quad(weight, open_s, close_s, epsabs=0, epsrel=1e-6)[0]

    return np.array([mean(*edges) for edges in pairwise(EDGES_S)])


def record(duration_s, rate_hz=100e3, base_hz=32.0, first_on_s=0.0):
    """Columns of coil volts, amperes and a trigger."""
    half_s = 0.5 / base_hz
    halves, into_s = np.divmod(np.arange(round(duration_s * rate_hz)) / rate_hz - first_on_s, half_s)
    signs = 1 - 2 * (halves % 2)
    corners_s = [0, RAMP_ON_S, half_s / 2, half_s / 2 + RAMP_S]
    # Most records repeat the same instants of a half period, and the formula is slow.
    distinct_s, places = np.unique(into_s.round(13), return_inverse=True)
    volts = CURRENT_A * AREA_M2 * decay(distinct_s - corners_s[-1], half_s)[places]
    amps = CURRENT_A * np.interp(into_s, corners_s, [0, 1, 1, 0])
    return np.column_stack([signs * volts, signs * amps, 2.5 + 2.5 * signs])


def field_noise(rng, count, rate_hz=100e3, white_v=2e-5, mains_hz=50.0):
    """White noise, drift, wandering mains a hundred times larger, and sferics."""
    times_s = np.arange(count) / rate_hz
    noise = white_v * rng.standard_normal(count) + 2e-3 + 1e-3 * np.sin(0.9 * times_s + rng.uniform(0, 6))
    cycles = mains_hz * (1 + rng.uniform(-2e-3, 2e-3)) * times_s + 0.03 * np.sin(
        0.6 * times_s + rng.uniform(0, 6)
    )
    angles = (2 * np.pi * (cycles % 1)).astype(np.float32)  # for its far quicker sine
    for number, volts in {1: 2e-3, 2: 1e-4, 3: 6e-4, 5: 3e-4, 7: 1e-4, 13: 3e-5}.items():
        noise += volts * np.sin(number * angles + np.float32(rng.uniform(0, 6)))
    ring = np.exp(-times_s[:200] / 2e-4) * np.sin(2 * np.pi * 6e3 * times_s[:200])
    for at in rng.integers(0, count - 200, round(8 * count / rate_hz)):
        noise[at : at + 200] += ring * 1e-3 * rng.standard_cauchy()
    return noise


def white_limit(transients, rate_hz=100e3, white_v=2e-5):
    return white_v / np.sqrt(np.diff(EDGES_S) * rate_hz * transients) / (CURRENT_A * AREA_M2)


def settings(**changes):
    table = {
        "channels": {"z": {"index": 0}},
        "transmitter": {
            "loop_side_m": 50.0,
            "base_frequency_hz": 32.0,
            "current_a": CURRENT_A,
            "ramp_on_s": RAMP_ON_S,
            "ramp_off_s": RAMP_S,
            "first_turn_on_s": 0.0,
        },
        "receiver": {"area_m2": AREA_M2},
        "gates": {"edges_s": EDGES_S.tolist()},
    }
    return TemSettings(**overlaid(table, changes))


def soundings(samples, method, stream=None, events=(), **cutting):
    stream = stream or StreamFormat.uniform(100e3, samples.shape[1])
    processor = TemProcessor(method, stream)
    for event in events:
        assert processor.mark(event) == []
    outputs = run(processor, cut(samples, stream, **cutting))
    return [output for output in outputs if isinstance(output, TemSounding)]
