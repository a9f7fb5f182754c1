"""TEM responses of a layered earth: -dB/dt in V/(A m2), positive for a normal decay."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from emdaq_dsp.earth.laplace import contour
from emdaq_dsp.earth.layers import Layers, reflection, reflection_with_derivatives
from emdaq_dsp.earth.loop import Component, couple
from emdaq_dsp.earth.transmitter import Geometry, Segment
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Complexes, Floats

SHORTEST_LAG_S = 1e-9
SETTLED_TIME_CONSTANTS = 30
GATE_NODES = np.polynomial.legendre.leggauss(8)
PULSE_WEIGHTS: Floats = (-1.0) ** np.arange(12) * bdtrc(np.arange(12) - 4, 8, 0.5)
"""Of the present pulse and those before it. Euler's taper makes these few stand for an endless train."""


class TemForward:
    """Computes the gate values of one segment over layered earths, in V/(A m2) times its turns.

        v(t) = -turns * integral of I'(t') b(t - t') dt'
        b = inverse Laplace transform of B(s) / product of (1 + s / (2 pi f_j))

    I is the waveform as a fraction of the current, with earlier pulses. B is the field in T/A from
    `loop.couple`, and f_j are the low-pass corners in Hz. v is averaged over each gate. The convolution is
    that of Farag (2005, eq. 4.6). Build the object once; each earth then costs one recursion.

    Time zero is the end of the ramp. Without `close_s`, the gates are the instants `open_s`. B includes the
    primary field, which shows during a ramp and until the filters have settled.
    """

    def __init__(
        self,
        geometry: Geometry,
        segment: Segment,
        open_s: ArrayLike,
        close_s: ArrayLike | None = None,
        component: Component = "z",
    ) -> None:
        times_s, shares = _gate_nodes(segment, open_s, open_s if close_s is None else close_s)
        ramps = _ramps(segment)
        lags_s = np.subtract.outer(times_s, [time_s for ramp in ramps for time_s in ramp[:2]])
        latest_s = max(lags_s.max(), SHORTEST_LAG_S)
        self._coupling = couple(geometry, component, max(times_s.max(), latest_s / 100))
        self._s, weights = contour(max(lags_s[lags_s > 0].min(initial=latest_s), SHORTEST_LAG_S), latest_s)
        weights = weights * _lowpass(self._s, segment.lowpass_hz)

        self._matrix = np.zeros((len(self._s), len(times_s)), complex)
        self._primary = np.zeros(len(times_s))
        for begin_s, end_s, change in ramps:
            gated = -segment.turns * change * shares
            terms = weights * _ramp_terms(self._s, times_s - begin_s, end_s - begin_s)
            self._matrix += np.einsum("gn,gns->sg", gated, terms)
            if segment.lowpass_hz:
                direct = terms.sum(-1).real * (times_s - end_s < _settling_s(segment.lowpass_hz))
            else:
                direct = ((times_s > begin_s) & (times_s <= end_s)) / max(end_s - begin_s, SHORTEST_LAG_S)
            self._primary += self._coupling.primary * (gated * direct).sum(-1)

    def response(self, earth: Layers) -> Floats:
        """Shape (*batch, gates)."""
        return self._gated(reflection(earth, self._s, self._coupling.wavenumbers_per_m)) + self._primary

    def response_with_jacobian(self, earth: Layers) -> tuple[Floats, Floats]:
        """The Jacobian is (*batch, gates, parameters): by each log resistivity, then each log thickness."""
        values, derivatives = reflection_with_derivatives(earth, self._s, self._coupling.wavenumbers_per_m)
        return self._gated(values) + self._primary, np.moveaxis(self._gated(derivatives), 0, -1)

    def _gated(self, kernel: Complexes) -> Floats:
        return (kernel @ self._coupling.weights @ self._matrix).real


def step_off(geometry: Geometry, earth: Layers, times_s: ArrayLike, component: Component = "z") -> Floats:
    """The decay after one turn's steady current stops at once, seen through no filter."""
    ideal = Segment(name="step", current_a=None, ramp_off_s=0.0)
    return TemForward(geometry, ideal, times_s, component=component).response(earth)


def settling_field(
    geometry: Geometry,
    earth: Layers,
    lowpass_hz: Sequence[float],
    times_s: Floats,
    component: Component = "z",
) -> tuple[Floats, float]:
    """The filtered B in T/A after a current steps on, less its final value; and that final value."""
    coupling = couple(geometry, component, times_s.max())
    s, weights = contour(times_s.min(), times_s.max())
    steps = np.exp(np.outer(times_s, s)) * weights / s
    passed = _lowpass(s, lowpass_hz)
    ground = steps @ (passed * (reflection(earth, s, coupling.wavenumbers_per_m) @ coupling.weights))
    air = coupling.primary * (steps @ (passed - 1)) * (times_s < _settling_s(lowpass_hz))
    return (ground + air).real, coupling.primary


def _lowpass(s: Complexes, lowpass_hz: Sequence[float]) -> Complexes:
    if not all(corner_hz > 0 for corner_hz in lowpass_hz):
        raise InputError(f"the low-pass stages are at {list(lowpass_hz)} Hz: give frequencies above 0")
    passed: Complexes = 1 / np.prod(1 + s[:, None] / (2 * np.pi * np.array(lowpass_hz)), axis=1)
    return passed


def _settling_s(lowpass_hz: Sequence[float]) -> float:
    """After this the filters have forgotten the primary field, and only its rounding error would remain."""
    return SETTLED_TIME_CONSTANTS * sum(1 / (2 * np.pi * corner_hz) for corner_hz in lowpass_hz)


def _ramp_terms(s: Complexes, since_begin_s: Floats, length_s: float) -> Complexes:
    """exp(s t) convolved with the slope of a ramp that rises by 1."""
    lag_s = since_begin_s[..., None]
    during = (lag_s > 0) & (lag_s <= length_s)
    spread = np.expm1(s * length_s) / (s * length_s) if length_s else 1.0
    terms: Complexes = np.exp(s * np.maximum(np.where(during, lag_s, lag_s - length_s), SHORTEST_LAG_S))
    terms *= np.where(during, 1 / (s * max(length_s, SHORTEST_LAG_S)), spread * (lag_s > 0))
    return terms


def _ramps(segment: Segment) -> list[tuple[float, float, float]]:
    """Each straight change of the current, earlier pulses too, as (begin_s, end_s, change)."""
    if segment.waveform is None:
        if segment.ramp_off_s is None or not segment.ramp_off_s >= 0:
            raise InputError(f"segment {segment.name}: the turn-off is not known: give a ramp or a waveform")
        return [(-segment.ramp_off_s, 0.0, -1.0)]
    pulse = [(t0, t1, i1 - i0) for (t0, i0), (t1, i1) in pairwise(segment.waveform) if i1 != i0]
    if not pulse or not all(begin_s <= end_s for begin_s, end_s, _ in pulse):
        raise InputError(
            f"segment {segment.name}: the waveform is not a pulse: give its points in order of time"
        )
    if not segment.base_frequency_hz:
        return pulse
    half_s = 0.5 / segment.base_frequency_hz
    return [
        (begin_s - age * half_s, end_s - age * half_s, weight * change)
        for age, weight in enumerate(PULSE_WEIGHTS)
        for begin_s, end_s, change in pulse
    ]


def _gate_nodes(segment: Segment, open_s: ArrayLike, close_s: ArrayLike) -> tuple[Floats, Floats]:
    """Times and weights, each (gates, nodes), that average over the gates."""
    opens, closes = (np.array(edges, float, ndmin=1) for edges in (open_s, close_s))
    if not opens.size or opens.shape != closes.shape or not np.all(np.isfinite(closes) & (closes >= opens)):
        raise InputError(
            f"segment {segment.name}: each gate needs a closing time at or after its opening time"
        )
    if np.array_equal(opens, closes):
        return opens[:, None], np.ones((len(opens), 1))
    if not 0 <= segment.taper <= 1:
        raise InputError(f"segment {segment.name}: the taper is {segment.taper:g}: give 0 to 1")
    rise = segment.taper / 2
    edges = np.unique([0, rise, 1 - rise, 1])
    nodes, shares = GATE_NODES
    places = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    weights = np.outer(np.diff(edges), shares).ravel()
    if rise:
        weights *= np.sin(np.pi / 2 * np.minimum(np.minimum(places, 1 - places) / rise, 1)) ** 2
    times_s = opens[:, None] + np.outer(closes - opens, places)
    return times_s, np.broadcast_to(weights / weights.sum(), times_s.shape)
