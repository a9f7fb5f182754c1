"""A made-up MMR record with a known answer, independent of the simulators."""

import numpy as np
from scipy.spatial.transform import Rotation

from emdaq_dsp.mmr.events import Setup
from emdaq_dsp.mmr.processor import MmrProcessor
from emdaq_dsp.mmr.results import MmrReading
from emdaq_dsp.mmr.settings import MmrSettings
from emdaq_dsp.stream import StreamFormat
from tests.dsp.blocks import cut, run

NAMES = ["bx", "by", "bz", "reference_x", "reference_y", "reference_z", "current_1", "current_2"]
CHANNELS = {name: {"index": index} for index, name in enumerate(NAMES)}
STREAM = StreamFormat.uniform(1000.0, 8, full_scale=1e5)
SETUP = Setup(a_depth_m=20, b_depth_m=17.6, sensor_depth_m=17.6)
EARTH_NT = np.array([21500.0, 7400, 41300])
MEASURED = np.array([0.3, 6.0, -0.2])
PARASITIC = np.array([1.5, -2.5, 0.8])
NOISE_NT = 0.2


def settings(**changes):
    plain = {"method": "mmr", "frequency_hz": 25, "geometry": {"borehole_separation_m": 6.65}}
    return MmrSettings(**plain | {"channels": CHANNELS} | changes)


def schedule(steps=2, step_s=3.0):
    return [
        {"start_s": k * step_s, "end_s": (k + 1) * step_s, "polarity": ("normal", "reverse")[k % 2]}
        | SETUP.model_dump()
        for k in range(steps)
    ]


def record(
    steps=2,
    step_s=3.0,
    *,
    seed=0,
    measured=MEASURED,
    noise_nt=NOISE_NT,
    hum_nt=20.0,
    mains_hz=50.0,
    frequency_hz=25.0,
    harmonics=(1,),
    rotation_deg=140.0,
    stream=STREAM,
):
    """Steps alternate in polarity with no pause. The current is 0.2 A peak, on a clock 40 ppm fast."""
    random = np.random.default_rng(seed)
    index = np.arange(round(steps * step_s * stream.rate_hz))[:, None]
    time_s = index / stream.rate_hz + stream.delay_s
    phase = 2 * np.pi * frequency_hz * 1.00004 * time_s + random.uniform(0, 7)
    current_a = sum(-0.2j / k * np.exp(1j * k * phase) for k in harmonics)
    current_a *= 4 / np.pi if len(harmonics) > 1 else 1
    sign = 1 - 2 * (index // round(step_s * stream.rate_hz) % 2)
    turn = Rotation.from_euler("z", rotation_deg, degrees=True).as_matrix()
    mains = 2 * np.pi * (mains_hz + 0.04) * time_s + 0.2 * np.sin(time_s) + random.uniform(0, 7)
    hum = np.cos(mains) + 0.05 * np.cos(2 * mains) + 0.2 * np.cos(3 * mains)
    hum += 0.2 * np.cos(2 * np.pi * 16.7 * time_s + random.uniform(0, 7))
    samples = hum_nt * hum + 0.1 * time_s + random.normal(0, noise_nt, time_s.shape)
    samples[:, :3] += EARTH_NT @ turn + (((sign * measured + PARASITIC) @ turn) * current_a[:, :3]).real
    samples[:, 3:6] += EARTH_NT
    samples[:, 6:] = current_a[:, 6:].real * [1.02, -0.98] + random.normal(0, 1e-5, (len(index), 2))
    return samples


def readings(outputs):
    return [output for output in outputs if isinstance(output, MmrReading)]


def process(samples, steps=2, step_s=3.0, stream=STREAM, cuts=(), gaps=(), **changes):
    processor = MmrProcessor(settings(**{"schedule": schedule(steps, step_s)} | changes), stream)
    return run(processor, cut(samples, stream, cuts, gaps))


def read(samples, *arguments, **options):
    (reading,) = readings(process(samples, *arguments, **options))
    return reading


def assert_true_within_error(reading, largest_error=0.04):
    assert max(reading.error_nt_per_a) < largest_error
    assert (np.abs(reading.measured_nt_per_a - MEASURED) < 4 * np.array(reading.error_nt_per_a)).all()
