"""What each method's results give to be fitted, and how a layered earth predicts it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.constants import MU0
from emdaq_dsp.earth.hem import LOW_SEPARATIONS, LOWEST_SEPARATIONS, HemForward
from emdaq_dsp.earth.layers import Layers, impedance_with_derivatives
from emdaq_dsp.earth.tem import TemForward
from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.inversion.results import Quantity
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.rmt.results import RmtSounding, TensorBand
from emdaq_dsp.stream import Floats
from emdaq_dsp.tem.results import TemSounding

Sounding = TemSounding | RmtSounding | HemSample
Rows = NDArray[np.intp]

FLOOR_PERCENT = {"tem": 2.0, "rmt": 4.0, "hem": 5.0}
METHODS = tuple(FLOOR_PERCENT)
MIN_DATA = 3
HEM_DEPTHS_M = (1.0, 150.0)
HIGHEST_BIRD_M = 200.0
USUAL_RHO_OHM_M = 50.0
UNFIT_SAMPLE = frozenset({"calibrating", "unlevelled", "clipped", "no_signal"})
PASSED_ON = ("sign_reversal", "reversed_polarity", "segments_disagree", "reversed_sensor", "incomplete")
"""Flags of a sounding that put its model in doubt."""


@dataclass(frozen=True, eq=False)
class Data:
    """One method's data as (soundings, values), one quantity after the other. NaN stays out of the fit."""

    method: str
    quantities: tuple[Quantity, ...]
    axis: Floats
    """The times or frequencies, which the quantities share."""
    observed: Floats
    noise: Floats
    floor: Floats
    """The fraction of each value that joins the noise in quadrature."""
    predict: Callable[[Layers, Rows], tuple[Floats, Floats]]
    """The values of these soundings, and their derivatives as (rows, values, parameters)."""
    typical_ohm_m: Floats
    depths_m: tuple[float, float]
    """The thinnest layer worth having, and a depth beyond what the data see."""
    flags: tuple[str, ...] = ()


def method_of(sounding: Sounding) -> str:
    return sounding.type.partition(".")[0]


def _floor(method: str, settings: InversionSettings) -> float:
    return (settings.error_floor_percent or FLOOR_PERCENT[method]) / 100


def _typical(rho_ohm_m: Floats) -> Floats:
    """The geometric mean along the last axis, of the values that there are."""
    known = np.isfinite(rho_ohm_m) & (rho_ohm_m > 0)
    logs = np.log(np.where(known, rho_ohm_m, USUAL_RHO_OHM_M) / USUAL_RHO_OHM_M)
    return np.asarray(USUAL_RHO_OHM_M * np.exp(logs.sum(-1) / np.maximum(known.sum(-1), 1)))


_tem_forward = functools.lru_cache(16)(TemForward)


def tem_data(sounding: TemSounding, settings: InversionSettings) -> Data | None:
    """The z component. `near_ramp` warns only of a gate's step value; here the ramp is modelled."""
    segment = np.array(sounding.gate_segment)
    known = np.array([part.ramp_off_s is not None or part.waveform is not None for part in sounding.segments])
    use = known[segment] & np.array([set(flags) <= {"near_ramp"} for flags in sounding.gate_flags])
    if use.sum() < MIN_DATA:
        return None
    noise, scatter = np.array(sounding.error_v_per_am2), np.array(sounding.step_error_v_per_am2)
    assumed = not (noise[use] > 0).all()
    forwards: list[TemForward] = []
    gates: list[int] = []
    for number in np.unique(segment[use]):
        own = np.flatnonzero(use & (segment == number))
        # Late in a decay, the error of the fitted step response is the noise that the gates scatter by.
        # Earlier gates are narrower, and so noisier.
        root_s = np.sqrt(np.take(sounding.time_s, own))
        guess = np.nan_to_num(np.fmin.reduce(scatter[own] * root_s)) / root_s
        noise[own] = np.where(noise[own] > 0, noise[own], guess)
        edges_s = (tuple(np.take(edges, own)) for edges in (sounding.open_s, sounding.close_s))
        forwards.append(_tem_forward(sounding.geometry, sounding.segments[number], *edges_s))
        gates.extend(own)

    def predict(earth: Layers, rows: Rows) -> tuple[Floats, Floats]:
        values, slopes = zip(*(forward.response_with_jacobian(earth) for forward in forwards), strict=True)
        return np.concatenate(values, 1), np.concatenate(slopes, 1)

    time_s, measured = np.array(sounding.time_s)[gates], np.array(sounding.measured_v_per_am2)[gates]
    rho_ohm_m = np.fmin(sounding.rho_all_time_ohm_m, sounding.rho_late_ohm_m)[gates]
    typical = _typical(rho_ohm_m[None])
    diffusion_m = np.sqrt(2 * time_s * typical / MU0)
    return Data(
        "tem",
        ("v_per_am2",),
        time_s[None],
        measured[None],
        noise[gates][None],
        np.full(len(gates), _floor("tem", settings)),
        predict,
        typical,
        (0.06 * diffusion_m.min(), diffusion_m.max()),
        ("assumed_errors",) * assumed,
    )


def _band_values(band: TensorBand) -> tuple[float, ...]:
    """The determinant, or the nearest to it that an incomplete tensor gives."""
    choices = [
        *(
            (mean.rho_ohm_m, mean.phase_deg, mean.rho_error_ohm_m, mean.phase_error_deg)
            for mean in (band.determinant, band.geometric)
        ),
        (band.rho_xy_ohm_m, band.phase_xy_deg, band.rho_xy_error_ohm_m, band.phase_xy_error_deg),
        (band.rho_yx_ohm_m, band.phase_yx_deg, band.rho_yx_error_ohm_m, band.phase_yx_error_deg),
    ]
    return band.frequency_hz, *next((choice for choice in choices if choice[0] > 0), choices[0])


def rmt_data(sounding: RmtSounding, settings: InversionSettings) -> Data | None:
    """The tensor's bands, or else the stations' scalar values."""
    stations = [
        (s.frequency_hz, s.rho_ohm_m, s.phase_deg, s.rho_error_ohm_m, s.phase_error_deg)
        for s in sounding.transmitters
    ]
    for rows in (list(map(_band_values, sounding.tensor)), stations):
        usable = sorted(row for row in rows if row[1] > 0 and math.isfinite(row[1] + row[2]))
        if 2 * len(usable) >= MIN_DATA:
            break
    else:
        return None
    frequency_hz, rho_ohm_m, phase_deg, *errors = np.array(usable).T
    phase_deg = (phase_deg + 45) % 180 - 45  # a bearing or a root leaves the sign of Z open
    rho_error, phase_error = np.nan_to_num(errors, posinf=0)
    floor, s = _floor("rmt", settings), 2j * np.pi * frequency_hz

    def predict(earth: Layers, rows: Rows) -> tuple[Floats, Floats]:
        impedance, slopes = impedance_with_derivatives(earth, s)
        relative = np.moveaxis(slopes / impedance, 0, -1)
        rho = np.abs(impedance) ** 2 / (s.imag * MU0)
        return (
            np.concatenate([rho, np.angle(impedance, deg=True)], 1),
            np.concatenate([2 * rho[..., None] * relative.real, np.degrees(relative.imag)], 1),
        )

    skin_m = np.sqrt(2 * rho_ohm_m / (s.imag * MU0))
    return Data(
        "rmt",
        ("rho_ohm_m", "phase_deg"),
        frequency_hz[None],
        np.concatenate([rho_ohm_m, phase_deg])[None],
        np.concatenate([rho_error, np.hypot(phase_error, math.degrees(floor / 2))])[None],
        np.repeat([floor, 0.0], len(s)),
        predict,
        _typical(rho_ohm_m[None]),
        (0.1 * skin_m.min(), 2.5 * skin_m.max()),
        ("assumed_errors",) * (not (rho_error > 0).all()),
    )


def _hem_values(sample: HemSample) -> list[float]:
    out = [bool({"below_noise", "missing"}.intersection(flags)) for flags in sample.coil_flags]
    parts = (sample.inphase_ppm, sample.quadrature_ppm)
    return [math.nan if flagged else ppm for part in parts for ppm, flagged in zip(part, out, strict=True)]


def hem_system(sample: HemSample) -> object | None:
    """Equal for samples that can be predicted together; None for one that cannot be inverted."""
    widest_m = max(sample.separation_m)
    if (
        UNFIT_SAMPLE.intersection(sample.flags)
        or sample.height_source == "gnss"  # which does not know where the ground is
        or not LOWEST_SEPARATIONS * widest_m <= sample.height_m <= HIGHEST_BIRD_M
        or sum(map(math.isfinite, _hem_values(sample))) < MIN_DATA
    ):
        return None
    return *sample.separation_m, *sample.geometry, sample.height_m < LOW_SEPARATIONS * widest_m


def hem_data(samples: Sequence[HemSample], settings: InversionSettings) -> Data:
    """The samples share their `hem_system`."""
    frequency_hz = np.array([sample.frequency_hz for sample in samples])
    heights_m = np.array([sample.height_m for sample in samples])
    forward = HemForward(frequency_hz, np.array(samples[0].separation_m), samples[0].geometry, heights_m)

    def predict(earth: Layers, rows: Rows) -> tuple[Floats, Floats]:
        ppm, slopes = forward.response_with_jacobian(earth, rows)
        return np.concatenate([ppm.real, ppm.imag], 1), np.concatenate([slopes.real, slopes.imag], 1)

    observed = np.array(list(map(_hem_values, samples)))
    return Data(
        "hem",
        ("inphase_ppm", "quadrature_ppm"),
        frequency_hz,
        observed,
        np.full(observed.shape, settings.noise_ppm),
        np.full(observed.shape[1], _floor("hem", settings)),
        predict,
        _typical(np.array([sample.rho_ohm_m for sample in samples])),
        HEM_DEPTHS_M,
    )
