"""One sensor's field per ampere during one step, turned into the survey's frame, with its error."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.mmr.events import Polarity
from emdaq_dsp.mmr.settings import MmrSettings
from emdaq_dsp.stream import Complexes, Floats

_FEWEST_WINDOWS = 4
# A window whose misfit has this many times the median power holds a burst, not noise.
_BURST_POWER = 10.0
_CURRENT_SPREAD = 0.05
_SHUNT_MISMATCH = 0.1
# Power of the whole current over that of its fundamental: 1 for a sine, 1.23 for a square wave.
_SQUARE_POWER = 1.1
_FOREIGN_POWER = 10.0
_TOTAL_FIELD_MISMATCH = 0.01
_INCLINATION_MISMATCH_DEG = 1.0
_MOVEMENT_DEG = 0.5


@dataclass(frozen=True, eq=False)
class StepWindows:
    """A step's overlapping lock-in windows, one to a row: phasors, and means of the Earth's field."""

    field_nt: Complexes
    earth_nt: Floats
    reference_earth_nt: Floats
    shunts_a: Complexes
    current_a: Complexes
    current_variance_a2: Floats
    correlation: Floats
    """Of white noise between windows, by their distance; 1 in the middle."""
    signal_s: float
    spike_samples: int
    flags: frozenset[str]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The field per ampere that was fitted to one step, with its noise and the sensor's orientation."""

    nt_per_a: Complexes
    """Per ampere before the switch, so the ground's part changes sign with the polarity."""
    noise_nt2: Floats
    """Variance of one window's in-phase part, for each axis."""
    weight_a2: float
    """The variance of `nt_per_a` is the noise over this."""
    degrees_of_freedom: float
    rotation_rad: float
    earth_nt: Floats
    """In the sensor's own axes."""
    signal_s: float


@dataclass(frozen=True, eq=False)
class Response:
    """The outcome of one step for one sensor: current, flags, and an estimate if there is one."""

    polarity: Polarity
    current_a: float
    spike_samples: int
    flags: frozenset[str]
    estimate: Estimate | None
    """None if too little of the step was usable."""


def inclination_deg(earth_nt: Floats) -> float:
    return float(np.degrees(np.arctan2(earth_nt[2], np.hypot(earth_nt[0], earth_nt[1]))))


def has_moved(earth_nt: Floats) -> bool:
    """Whether rows of the Earth's field, in a sensor's axes, differ by more than a small turn would make."""
    horizontal_nt = np.hypot(*earth_nt.mean(axis=0)[:2])
    return bool(np.linalg.norm(np.ptp(earth_nt, axis=0)) > np.radians(_MOVEMENT_DEG) * horizontal_nt)


def measure_step(windows: StepWindows, polarity: Polarity, settings: MmrSettings) -> Response:
    peak_a, flags = _judge_current(windows, settings)
    flags |= windows.flags
    if windows.spike_samples:
        flags.add("spikes")
    # Where the current has dropped out, a window holds only noise.
    usable = np.isfinite(windows.field_nt + windows.reference_earth_nt).all(axis=1)
    usable &= np.abs(windows.current_a) > settings.min_current_a / 2
    if "no_current" in flags or usable.sum() < _FEWEST_WINDOWS:
        return Response(polarity, peak_a, windows.spike_samples, frozenset(flags), None)

    earth_nt = np.median(windows.earth_nt[usable], axis=0)
    reference_nt = np.median(windows.reference_earth_nt[usable], axis=0)
    total_nt, reference_total_nt = np.linalg.norm([earth_nt, reference_nt], axis=1)
    tilt_deg = inclination_deg(earth_nt) - inclination_deg(reference_nt)
    quiet = _without_bursts(windows, usable)
    faults = {
        "total_field_differs": abs(total_nt - reference_total_nt)
        >= _TOTAL_FIELD_MISMATCH * reference_total_nt,
        "inclination_differs": abs(tilt_deg) > _INCLINATION_MISMATCH_DEG,
        "sensor_moving": has_moved(windows.earth_nt[usable]) or has_moved(windows.reference_earth_nt[usable]),
        "spikes": (quiet != usable).any(),
    }
    flags |= {flag for flag, found in faults.items() if found}

    rotation_rad = float(np.arctan2(reference_nt[1], reference_nt[0]) - np.arctan2(earth_nt[1], earth_nt[0]))
    cos, sin = np.cos(rotation_rad), np.sin(rotation_rad)
    field_nt = windows.field_nt @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    sign = -1 if polarity == "reverse" and settings.shunts == "after_switch" else 1
    regression = _regress(
        np.where(quiet[:, None], field_nt, 0),
        np.where(quiet, sign * windows.current_a, 0),
        windows.correlation,
    )
    estimate = Estimate(*regression, rotation_rad, earth_nt, windows.signal_s)
    return Response(polarity, peak_a, windows.spike_samples, frozenset(flags), estimate)


def _judge_current(windows: StepWindows, settings: MmrSettings) -> tuple[float, set[str]]:
    """The peak current, and what is wrong with it."""
    known = np.isfinite(windows.current_a)
    if not known.any():
        return np.nan, set()
    amplitudes_a = np.abs(windows.current_a[known])
    fundamental_a = float(np.median(amplitudes_a))
    power_a2 = 2 * np.median(windows.current_variance_a2[known])
    foreign = power_a2 > _FOREIGN_POWER * fundamental_a**2
    square = power_a2 > _SQUARE_POWER * fundamental_a**2
    peak_a = fundamental_a * np.pi / 4 if square else fundamental_a
    if foreign:
        # Useless at another frequency, but it flows, and whoever guards the current limit must see it.
        peak_a = float(np.sqrt(power_a2))
    flags = set()
    if foreign or peak_a < settings.min_current_a:
        flags.add("no_current")
    elif np.abs(amplitudes_a - fundamental_a).max() > _CURRENT_SPREAD * fundamental_a:
        flags.add("unsteady_current")
    if windows.shunts_a.shape[1] == 2:
        lost_a = np.median(np.abs(windows.shunts_a[known].sum(axis=1)))
        if lost_a > max(_SHUNT_MISMATCH * fundamental_a, settings.min_current_a):
            flags.add("shunts_differ")
    return peak_a, flags


def _without_bursts(windows: StepWindows, usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
    field_nt, current_a = windows.field_nt[usable], windows.current_a[usable, None]
    ratios = field_nt / current_a
    typical = np.median(ratios.real, axis=0) + 1j * np.median(ratios.imag, axis=0)
    misfit_nt2 = (np.abs(field_nt - typical * current_a) ** 2).sum(axis=1)
    quiet = usable.copy()
    # A few windows cannot tell a burst from chance, and nothing under a picotesla is a burst.
    if len(misfit_nt2) >= 3 * _FEWEST_WINDOWS:
        quiet[usable] = misfit_nt2 <= max(_BURST_POWER * np.median(misfit_nt2), 1e-6)
    return quiet


def _regress(
    field_nt: Complexes, current_a: Complexes, correlation: Floats
) -> tuple[Complexes, Floats, float, float]:
    """Least-squares fit of the field on the current. Returns the first four fields of an Estimate.

        B / I = sum of conj(I_j) B_j / sum of |I_j|^2      in nT/A, over the windows' phasors

    Unused windows are zero. Overlapping windows share their noise. With C its correlation and P the
    projection that removes the fit, the misfit's expected power is tr(PC), and its degrees of freedom are
    tr(PC)^2 / tr(PCPC) (Satterthwaite's approximation).
    """

    def spread(values: Floats, by: Floats) -> Floats:
        return np.asarray(np.convolve(values, by)[len(by) // 2 :][: len(values)] * used)

    used = (current_a != 0).astype(float)
    power_a2 = float(np.vdot(current_a, current_a).real)
    nt_per_a = current_a.conj() @ field_nt / power_a2
    misfit_nt2 = (np.abs(field_nt - np.outer(current_a, nt_per_a)) ** 2).sum(axis=0)
    direction = np.abs(current_a) / np.sqrt(power_a2)
    correlated = spread(direction, correlation)
    shared = float(direction @ correlated)
    trace = used.sum() - shared
    trace_of_square = spread(used, correlation**2).sum() - 2 * correlated @ correlated + shared**2
    # In-phase and quadrature parts have the same noise, and count as two samples of it.
    return nt_per_a, misfit_nt2 / (2 * trace), power_a2 / shared, float(2 * trace**2 / trace_of_square)
