"""A six-frequency bird that flies lines and high passes over a buried valley."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from emdaq_dsp.hem.half_space import Pair
from emdaq_dsp.stream import Complexes, Floats
from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.base.device import SimulatedDevice
from emdaq_simulators.devices.framed.bird import SimulatedBird
from emdaq_simulators.devices.sensors.geometrics import SimulatedCounter
from emdaq_simulators.devices.sensors.lightware import SimulatedLaser
from emdaq_simulators.devices.sensors.nmea import Place, SimulatedGnss
from emdaq_simulators.interference import PowerLine, Sferics
from emdaq_simulators.scenes.hem_ground import FlightPlan, Valley, clay_at, trees_m
from emdaq_simulators.world import World

PAIRS = (
    Pair(387.0, 7.94, "hcp"),
    Pair(1820.0, 7.93, "hcp"),
    Pair(3300.0, 9.06, "vcx"),
    Pair(8225.0, 7.93, "hcp"),
    Pair(41550.0, 7.91, "hcp"),
    Pair(133200.0, 7.92, "hcp"),
)
NOMINAL_HZ = np.array([pair.frequency_hz for pair in PAIRS])
TRUE_HZ = NOMINAL_HZ * (1 + 2e-4)
CALIBRATION_PPM = np.array([300, 400, 400, 800, 1500, 1500]) * (1 + 1j)
UNBUCKED_PPM = np.array([60 - 25j, -110 + 40j, 45 + 80j, 150 - 90j, -240 + 130j, 310 + 260j])
DRIFT_PPM_PER_K = np.array([1 - 0.5j, -1 + 1j, 1.5 + 1j, 2 - 1j, -3 + 2j, 5 + 3j])
LOG_GAINS = np.array([0.03 + 0.02j, -0.02 - 0.01j, 0.04 + 0.03j, -0.03 + 0.02j, 0.02 - 0.04j, -0.05 + 0.05j])
LOG_GAIN_PER_K = 1e-3 + 5e-4j

DEMODULATED_RATE_HZ, RAW_RATE_HZ = 200.0, 320e3
FAST_WORLD_WAIT_S = 5.0
"""Longer at the first high pass, as the daemon's commands then take seconds of the world's time."""
KNOT_RATE_HZ = 500.0
NOISE_PPM_PER_ROOT_HZ = 0.1
SFERICS_PER_S, SFERIC_PPM = 1.0, 20.0
POWER_LINE_EAST_M, POWER_LINE_PPM = -600.0, 30.0
RADAR_M_PER_V = 100.0
GROUND_ELEVATION_M = 12.0
ORIGIN_DEG, M_PER_DEG = (53.78, 8.65), 111_200.0


class Flight:
    """The HEM scene: a flight over a buried valley.

    It begins when a run's transmitters first come on. Until then the bird waits at a high pass.
    """

    def __init__(self, world: World, *, raw: bool = False, lines_per_pass: int = 2) -> None:
        """A `raw` bird sends its receiver and reference waveforms, and any other their ratio in ppm."""
        self.circuit = Circuit(world)
        self.channel_count = 3 if raw else 2 * len(PAIRS) + 1
        self._raw = raw
        self._plan, self._valley = FlightPlan(lines_per_pass), Valley(PAIRS)
        self._began_s = -math.inf
        self._flights = 0
        self._rng = rng = world.rng("hem")
        self._mains = PowerLine(rng, 50.0, {1: 1e-2, 3: 1e-3, 5: 3e-4, 7: 1e-4})
        self._sferics = Sferics(rng, SFERICS_PER_S, 2e-3)
        self.bird = SimulatedBird(
            self.circuit,
            self,
            rate_hz=RAW_RATE_HZ if raw else DEMODULATED_RATE_HZ,
            range_v=10.0 if raw else 1e5,
            temperature_c_at=lambda time_s: 14 + float(self._warming_k(np.array([time_s]))[0]),
        )
        self.devices: dict[str, SimulatedDevice] = {
            "bird": self.bird,
            "hem-gnss": SimulatedGnss(world, self.place_at),
            "laser": SimulatedLaser(world, self.laser_m_at),
            "magnetometer": SimulatedCounter(world, self.field_nt_at),
        }
        self.system = _system_table(raw)

    def obey(self, prompt_values: Mapping[str, float]) -> None:
        """A flight has no prompts."""

    def marks(self) -> tuple[str | None, str | None]:
        if not (self.bird.streaming and self._flying()):
            return None, None
        return f"F{self._flights}", self._plan.line(self.circuit.world.now_s() - self._began_s)

    def _flying(self) -> bool:
        wave = self.circuit.history.latest.excitation
        if wave and self._began_s < self.bird.started_s <= wave.start_s:
            wait_s = FAST_WORLD_WAIT_S if self.circuit.world.speed > 1 else 0.0
            self._began_s, self._flights = wave.start_s + wait_s, self._flights + 1
        return self._began_s >= self.bird.started_s

    def _flown_s(self, times_s: Floats) -> Floats:
        return np.maximum(times_s - self._began_s, 0) if self._flying() else np.zeros(len(times_s))

    def _warming_k(self, times_s: Floats) -> Floats:
        return -8 * np.expm1(-self._flown_s(times_s) / 3000)

    def _pose(self, times_s: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """East, north and height in metres, and the cosine of the bird's swing."""
        flown_s = self._flown_s(times_s)
        return *self._plan.place_m(flown_s), np.cos(np.radians(4) * np.sin(2 * np.pi * flown_s / 11))

    def true_ppm(self, times_s: Floats) -> Complexes:
        """What a perfect bird would give at these world times; shape (times, pairs)."""
        east_m, _, heights_m, upright = self._pose(times_s)
        return self._valley.ppm(east_m, heights_m) * upright[:, None] ** 2

    def place_at(self, time_s: float) -> Place:
        east_m, north_m, height_m, _ = (float(part[0]) for part in self._pose(np.array([time_s])))
        east_deg = east_m / M_PER_DEG / math.cos(math.radians(ORIGIN_DEG[0]))
        return ORIGIN_DEG[0] + north_m / M_PER_DEG, ORIGIN_DEG[1] + east_deg, GROUND_ELEVATION_M + height_m

    def laser_m_at(self, time_s: float) -> float:
        east_m, _, heights_m, upright = self._pose(np.array([time_s]))
        return float(((heights_m - trees_m(east_m)) / upright)[0])

    def field_nt_at(self, time_s: float) -> float:
        east_m, *_ = self._pose(np.array([time_s]))
        return float((49_600 + 0.01 * east_m - 6 * clay_at(east_m))[0])

    def volts(self, start_s: float, count: int, rate_hz: float) -> Floats:
        times_s = start_s + np.arange(count) / rate_hz
        on = np.zeros(count, bool)
        for span, state in self.circuit.history.spans(times_s):
            on[span] = times_s[span] < state.excitation.end_s if state.excitation else False
        if self._raw:
            return self._waveforms(times_s, on, rate_hz)
        ppm, mains, radar_v = self._slow_parts(times_s)
        parts = self._rng.standard_normal((count, 2 * len(PAIRS)))
        ppm += NOISE_PPM_PER_ROOT_HZ * math.sqrt(rate_hz) * parts.view(complex)
        for struck in np.flatnonzero(self._rng.random(count) < SFERICS_PER_S / rate_hz):
            ppm[struck] += SFERIC_PPM * (1 + self._rng.pareto(1.5)) * parts[struck].view(complex)
        beats_hz = (TRUE_HZ % 100) - 50  # from the nearest odd harmonic
        beats = np.exp(2j * np.pi * np.outer(times_s, beats_hz))
        ppm += POWER_LINE_PPM * np.outer(mains, TRUE_HZ[0] / TRUE_HZ) * beats
        return np.column_stack([(ppm * on[:, None]).view(float), radar_v])

    def _slow_parts(self, times_s: Floats) -> tuple[Complexes, Floats, Floats]:
        """The ppm that this imperfect bird sees, the power line's nearness up to 1, and the radar's volts."""
        east_m, _, heights_m, _ = self._pose(times_s)
        warming_k = self._warming_k(times_s)[:, None]
        ppm = self.true_ppm(times_s) + UNBUCKED_PPM + DRIFT_PPM_PER_K * warming_k
        for span, on in self.bird.coil.spans(times_s):
            ppm[span] += on * CALIBRATION_PPM
        ppm *= np.exp(LOG_GAINS + LOG_GAIN_PER_K * warming_k)
        mains = np.minimum(30**2 / (heights_m**2 + (east_m - POWER_LINE_EAST_M) ** 2), 1)
        radar_m = heights_m - trees_m(east_m) + self._rng.normal(0, 1, len(times_s))
        return ppm, mains, radar_m / RADAR_M_PER_V

    def _waveforms(self, times_s: Floats, on: Any, rate_hz: float) -> Floats:
        """Every reference has 1 V, so a microvolt in the receiver is a ppm."""
        start_s, count = float(times_s[0]), len(times_s)
        knots_s = np.linspace(start_s, times_s[-1], 2 + round(count * KNOT_RATE_HZ / rate_hz))
        ppm, mains, radar_v = self._slow_parts(knots_s)
        volts = np.zeros((3, count))
        for frequency_hz, own_ppm in zip(TRUE_HZ, ppm.T, strict=True):
            carrier = np.exp(2j * np.pi * (frequency_hz * times_s % 1))
            volts[0] += 1e-6 * (np.interp(times_s, knots_s, own_ppm) * carrier).real
            volts[1] += carrier.real
        volts *= on
        volts[0] += self._rng.normal(0, 1e-6 * NOISE_PPM_PER_ROOT_HZ * math.sqrt(rate_hz / 2), count)
        volts[0] += np.interp(times_s, knots_s, mains) * self._mains.wave(times_s)
        volts[0] += self._sferics.volts(start_s, count, rate_hz)[:, 0]
        volts[2] = np.interp(times_s, knots_s, radar_v)
        return volts.T


build = Flight


def _system_table(raw: bool) -> dict[str, Any]:
    coils, names = [], ["receiver", "reference"] if raw else []
    for number, (pair, ppm) in enumerate(zip(PAIRS, CALIBRATION_PPM.tolist(), strict=True), 1):
        own = {"inphase": f"i{number}", "quadrature": f"q{number}"}
        names += [] if raw else own.values()
        coils.append(
            {
                "frequency_hz": pair.frequency_hz,
                "separation_m": pair.separation_m,
                "geometry": pair.geometry,
                "calibration_ppm": [ppm.real, ppm.imag],
                **({name: name for name in names} if raw else own),
            }
        )
    channels: dict[str, Any] = {name: {"index": index} for index, name in enumerate(names)}
    return {
        "digitiser": "bird",
        "source": "bird",
        "sensors": ["hem-gnss", "laser", "magnetometer"],
        "limits": {"max_current_a": 10.0, "max_voltage_v": 48.0},
        "settings": {
            "method": "hem",
            "coils": coils,
            "channels": channels | {"radar": {"index": len(names), "scale": RADAR_M_PER_V}},
            "radar": "radar",
            "levelling": {"zero_above_m": 350.0},
            "tolerances": {"min_height_m": 15.0},
        },
        "procedure": {"current_a": 5.0},
    }
