"""What a TEM sounding gives to be fitted, and how a layered earth predicts it."""

import functools
from collections.abc import Sequence

import numpy as np

from emdaq_dsp.constants import MU0
from emdaq_dsp.earth.layers import Layers
from emdaq_dsp.earth.tem import TemForward
from emdaq_dsp.inversion.adapter import Adapter
from emdaq_dsp.inversion.data import MIN_DATA, Data, Rows, error_floor, geometric_mean
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.stream import Floats
from emdaq_dsp.tem.results import TemSounding

FLOOR_PERCENT = 2.0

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
    typical = geometric_mean(rho_ohm_m[None])
    diffusion_m = np.sqrt(2 * time_s * typical / MU0)
    return Data(
        "tem",
        ("v_per_am2",),
        time_s[None],
        measured[None],
        noise[gates][None],
        np.full(len(gates), error_floor(settings, FLOOR_PERCENT)),
        predict,
        typical,
        (0.06 * diffusion_m.min(), diffusion_m.max()),
        ("assumed_errors",) * assumed,
        axis_name="time_s",
    )


class TemAdapter(Adapter[TemSounding]):
    """Fits the z component's gates, with the transmitter's true waveform."""

    method, result_type = "tem", "tem.sounding"
    depth_rank = 2
    advice = (("no_ramp", "lack the turn-off ramp; supply ramp_off_s under [transmitter] with --settings"),)

    def data(self, soundings: Sequence[TemSounding], settings: InversionSettings) -> Data | None:
        return tem_data(soundings[0], settings)

    def reasons_for_no_model(self, sounding: TemSounding) -> list[str]:
        unknown = any(part.ramp_off_s is None and part.waveform is None for part in sounding.segments)
        return ["no_ramp"] * unknown
