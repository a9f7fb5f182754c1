"""The figures of "Which front end MMR needs" in docs/drivers-digitisers.md. Run with -s to print them."""

import numpy as np
import pytest

from emdaq_simulators.devices.digitisers.labjack_t7 import SimulatedT7
from emdaq_simulators.devices.framed.digitiser import SimulatedFramed
from emdaq_simulators.world import World
from tests.drivers.streams import Tones, read_to, started, values

RATE_HZ, LINE_HZ, READING_S, READINGS = 1000, 25, 10, 20
VOLTS_PER_PT = 10 / 100e6
EARTH_PT, LINE_PT, SENSOR_PT_PER_ROOT_HZ = 45e6, 100, 10
T7_NOISE_V = 316e-6 * np.sqrt(1 + 1 / 12)


class Fluxgate(Tones):
    def __init__(self, left_of_earth_pt, gain):
        self._volts_per_pt = gain * VOLTS_PER_PT
        super().__init__([left_of_earth_pt * self._volts_per_pt], LINE_PT * self._volts_per_pt, LINE_HZ)
        self._rng = np.random.default_rng(0)

    def volts(self, start_s, count, rate_hz):
        noise_v = SENSOR_PT_PER_ROOT_HZ * np.sqrt(rate_hz / 2) * self._volts_per_pt
        return super().volts(start_s, count, rate_hz) + self._rng.normal(0, noise_v, (count, 1))


@pytest.mark.parametrize(
    ("simulator", "left_of_earth_pt", "gain", "converter_noise_v"),
    [
        (SimulatedT7, EARTH_PT, 1, T7_NOISE_V),
        (SimulatedT7, 0.5e6, 100, T7_NOISE_V),
        (SimulatedFramed, EARTH_PT, 1, 20 / 2**24 / np.sqrt(12)),
    ],
    ids=["T7", "T7 behind an offset stage", "24 bits"],
)
def test_a_readings_error_follows_from_the_noise(bench, simulator, left_of_earth_pt, gain, converter_noise_v):
    device = simulator(World(speed=1000), Fluxgate(left_of_earth_pt, gain), rate_hz=RATE_HZ)
    count = READING_S * RATE_HZ
    field_pt = values(read_to(started(bench, device)[0], READINGS * count)) / (gain * VOLTS_PER_PT)
    spectra = np.fft.rfft(field_pt[: READINGS * count].reshape(READINGS, count)) * 2 / count
    line = LINE_HZ * READING_S
    error_pt = spectra[:, line + 1 : line + 101].real.std()

    converter_pt = converter_noise_v / (gain * VOLTS_PER_PT) * np.sqrt(2 / count)
    assert error_pt == pytest.approx(np.hypot(converter_pt, SENSOR_PT_PER_ROOT_HZ / READING_S**0.5), rel=0.05)
    assert abs(spectra[:, line].mean()) == pytest.approx(LINE_PT, abs=4 * error_pt / READINGS**0.5)
    print(f"standard error {error_pt:.1f} pT")
