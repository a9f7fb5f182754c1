"""From the steps of one sensor to its reading."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdaq_dsp.mmr.events import Setup
from emdaq_dsp.mmr.fields import expected_fields
from emdaq_dsp.mmr.response import Estimate, Response, has_moved, inclination_deg
from emdaq_dsp.mmr.results import MmrDifference, MmrReading, Positions
from emdaq_dsp.mmr.settings import MmrSettings
from emdaq_dsp.stream import Complexes, Floats

# Weights from each step's own scatter would favour steps that look quiet by chance, and understate the error.
# So steps count as equally noisy up to this multiple of the median variance.
_LIKE_NOISE = 2.0


@dataclass(frozen=True, eq=False)
class Stack:
    """The stacked field of one sensor and the parasitic field, in nT/A."""

    measured: Complexes
    parasitic: Complexes
    error: Floats
    both_polarities: bool


def stack(responses: Sequence[Response]) -> Stack:
    """Stacks the steps of both polarities, and separates the parasitic field of amplifier and cables.

        measured = (normal - reverse) / 2,    parasitic = (normal + reverse) / 2      in nT/A

    `normal` and `reverse` are weighted means over the steps. With only one polarity, the parasitic field
    stays in the result. Source: Fielitz (2010, eqs. 6.12 to 6.14).
    """
    means: list[Complexes] = []
    variances: list[Floats] = []
    degrees: list[float] = []
    for polarity, sign in (("normal", 1), ("reverse", -1)):
        steps = [each.estimate for each in responses if each.estimate and each.polarity == polarity]
        if steps:
            weights = _weights(steps)
            means.append(sign * weights @ np.array([step.nt_per_a for step in steps]))
            variances += [
                w**2 * step.noise_nt2 / step.weight_a2 for w, step in zip(weights, steps, strict=True)
            ]
            degrees += [step.degrees_of_freedom for step in steps]
    unknown = np.full(3, complex(np.nan, np.nan))
    if not means:
        return Stack(unknown, unknown, unknown.real, both_polarities=False)

    # An error taken from few windows is itself uncertain. Student's factor restores its coverage.
    shares = np.sum(variances, axis=1) + np.finfo(float).tiny
    freedom = 1 / np.sum((shares / shares.sum()) ** 2 / degrees)
    error = np.sqrt(np.sum(variances, axis=0) * freedom / max(freedom - 2, 0.5)) / len(means)
    if len(means) == 1:
        return Stack(means[0], unknown, error, both_polarities=False)
    return Stack((means[0] + means[1]) / 2, (means[0] - means[1]) / 2, error, both_polarities=True)


def _weights(steps: Sequence[Estimate]) -> Floats:
    noise_nt2 = np.array([step.noise_nt2.sum() for step in steps]) + 1e-30
    # The lower median, so that of two steps a noisy one cannot pass for typical.
    typical_nt2 = np.quantile(noise_nt2, 0.5, method="lower")
    weights = np.array([step.weight_a2 for step in steps]) / np.maximum(noise_nt2, _LIKE_NOISE * typical_nt2)
    return np.asarray(weights / weights.sum())


def make_reading(
    responses: Sequence[Response], setup: Setup, sensor: int, settings: MmrSettings, **identity: Any
) -> MmrReading:
    """`identity` holds the fields that every result has."""
    depth_m = round(setup.sensor_depth_m + settings.sensors[sensor].offset_m, 6)
    wire, half_space = expected_fields(settings.geometry, setup, depth_m)
    total = stack(responses)
    measured, parasitic = total.measured.real, total.parasitic.real
    steps = [each.estimate for each in responses if each.estimate]
    earth_nt = np.array([step.earth_nt for step in steps] or [np.full(3, np.nan)])
    rotations_rad = np.array([step.rotation_rad for step in steps] or [np.nan])
    currents_a = [each.current_a for each in responses if each.estimate]
    currents_a = currents_a or [each.current_a for each in responses if np.isfinite(each.current_a)]

    # A stuck relay, or the wrong `shunts`, moves the survey's whole field into the parasitic one.
    survey_size = np.linalg.norm(wire + half_space)
    unreversed = np.linalg.norm(measured) + 3 * np.linalg.norm(total.error)
    faults = {
        "missing_polarity": not total.both_polarities,
        "on_wire": np.isnan(wire).any(),
        "sensor_moving": has_moved(earth_nt),
        "not_reversed": min(survey_size, np.linalg.norm(parasitic)) > 1.5 * unreversed
        and np.linalg.norm(parasitic - wire - half_space) < np.linalg.norm(measured - wire - half_space) / 2,
    }
    flags = {flag for flag, found in faults.items() if found}.union(*(each.flags for each in responses))
    return MmrReading(
        **identity,
        **setup.model_dump() | {"sensor_depth_m": depth_m},
        sensor=sensor,
        frequency_hz=settings.frequency_hz,
        ground_nt_per_a=(measured - wire).tolist(),
        error_nt_per_a=total.error.tolist(),
        anomaly_nt_per_a=(measured - wire - half_space).tolist(),
        quadrature_nt_per_a=total.measured.imag.tolist(),
        measured_nt_per_a=measured.tolist(),
        wire_nt_per_a=wire.tolist(),
        half_space_nt_per_a=half_space.tolist(),
        parasitic_nt_per_a=parasitic.tolist(),
        current_a=float(np.mean(currents_a or [np.nan])),
        rotation_deg=float(np.degrees(np.arctan2(np.sin(rotations_rad).sum(), np.cos(rotations_rad).sum()))),
        total_field_nt=float(np.linalg.norm(earth_nt, axis=1).mean()),
        inclination_deg=float(np.mean([inclination_deg(row) for row in earth_nt])),
        steps=len(steps),
        signal_s=round(sum(step.signal_s for step in steps), 6),
        spike_samples=sum(each.spike_samples for each in responses),
        flags=sorted(flags),
    )


def make_difference(reading: MmrReading, baseline: MmrReading, run: str, **identity: Any) -> MmrDifference:
    """Ground fields are compared, so the cables may lie elsewhere than they did for the baseline."""
    flags = [*reading.flags, *(f"baseline_{flag}" for flag in baseline.flags)]
    if reading.frequency_hz != baseline.frequency_hz:
        flags.append("frequency_differs")
    return MmrDifference(
        **identity,
        **reading.model_dump(include=set(Positions.model_fields)),
        reading_id=reading.id,
        baseline_run=run,
        baseline_id=baseline.id,
        difference_nt_per_a=np.subtract(reading.ground_nt_per_a, baseline.ground_nt_per_a).tolist(),
        quadrature_difference_nt_per_a=np.subtract(
            reading.quadrature_nt_per_a, baseline.quadrature_nt_per_a
        ).tolist(),
        error_nt_per_a=np.hypot(reading.error_nt_per_a, baseline.error_nt_per_a).tolist(),
        flags=flags,
    )
