"""Occam's inversion: the smoothest model of many fixed layers that fits the data."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from emdaq_dsp.inversion.problem import Fit, Problem
from emdaq_dsp.stream import Floats

SMOOTHINGS = np.geomspace(0.05, 1e5, 64)
"""The weights of roughness against chi squared among which each step chooses."""
MAX_ITERATIONS = 40
MAX_STEP = 2.0
CONVERGED_STEP = 0.03
TARGET_RMS_RATIO = 0.3
"""Each step aims at this fraction of the present rms, so as to stay where the Jacobian holds."""
RMS_TOLERANCE = 1.05
"""If the target cannot be reached, the rms may exceed the best possible by this factor, for smoothness."""
MIN_SMOOTHING = 0.3
"""The minimum smoothing, as a multiple of the rms squared. It keeps the model smooth in early steps."""
LEVEL_WEIGHT, CALIBRATION_WEIGHT = 1e-6, 1e-3
DOI_SENSITIVITY = 0.8


@dataclass(frozen=True, eq=False)
class Grid:
    """The fixed layers, roughness matrix and parameter bounds that all soundings of an inversion share."""

    thickness_m: Floats
    roughness: Floats
    """The matrix of the quadratic form."""
    lower: Floats
    upper: Floats

    @property
    def tops_m(self) -> Floats:
        return np.append(0.0, np.cumsum(self.thickness_m))


def make_grid(
    count: int, first_m: float, last_top_m: float, order: int, rho_ohm_m: tuple[float, ...]
) -> Grid:
    """Layers that thicken by a constant ratio."""
    first_m, powers = min(first_m, 0.5 * last_top_m / count), np.arange(count - 1)
    ratio = brentq(lambda ratio: first_m * (ratio**powers).sum() - last_top_m, 1, 1e3)
    tops_m = [float(f"{top_m:.3g}") for top_m in np.cumsum(first_m * ratio**powers)]
    differences = np.diff(np.eye(count, count + 1), order, axis=0)
    anchor = np.diag([LEVEL_WEIGHT] * count + [CALIBRATION_WEIGHT])
    lower, upper = np.log([*[rho_ohm_m] * count, (0.01, 100)]).T
    return Grid(np.diff([0.0, *tops_m]), differences.T @ differences + anchor, lower, upper)


def uniform_start(problem: Problem, grid: Grid) -> Floats:
    start = np.zeros((len(problem.rows), len(grid.lower)))
    start[:, :-1] = np.mean([np.log(part.typical_ohm_m) for part in problem.parts], 0)[:, None]
    return np.clip(start, grid.lower, grid.upper)


def occam(problem: Problem, grid: Grid, target_rms: float, start: Floats | None = None) -> Fit:
    """Inverts a batch of soundings for smooth models. Each has its own smoothing and step length.

    The parameters m are the natural logarithms of the resistivities in ohm m, and of the calibration factor.
    With m0 a uniform earth, and r and J the misfit and the Jacobian in standard errors:

        minimise   |r|^2 + mu (m - m0)' R (m - m0)
        next m = m0 + R^-1 J' (J R^-1 J' + mu I)^-1 (r + J (m - m0))

    R = D' D for first or second differences D, plus a small diagonal that makes it invertible. Each step
    takes the largest mu whose linearised rms reaches that step's target, which falls towards `target_rms`.
    This is the method of Constable, Parker and Constable (1987), as given by Farag (2005, eqs. 2.19 to 2.21).
    """
    level = uniform_start(problem, grid)
    state = problem.fit(level if start is None else start, grid.thickness_m, problem.rows)
    inverse_roughness = np.linalg.inv(grid.roughness).astype(float)
    rows, step_scale, smoothing = problem.rows, np.ones(len(level)), np.ones(len(level))

    def cost(fit: Fit) -> Floats:
        away = fit.parameters - level[rows]
        return np.asarray(fit.chi2 + smoothing[rows] * (away @ grid.roughness * away).sum(1))

    for _ in range(MAX_ITERATIONS):
        now = state.take(rows)
        wanted, smoothing[rows] = _linear_occam(now, level[rows], inverse_roughness, target_rms)
        step = np.clip(wanted, grid.lower, grid.upper) - now.parameters
        length = np.abs(step).max(1)
        share = step_scale[rows] * MAX_STEP / np.maximum(length, MAX_STEP)
        on_course = (
            (now.rms < 1.02 * target_rms) | (share * length < CONVERGED_STEP / 5) | (step_scale[rows] < 1)
        )
        going = np.flatnonzero((share * length > CONVERGED_STEP) | ~on_course)
        rows, now, step = rows[going], now.take(going), (share[:, None] * step)[going]
        if not len(rows):
            break
        trial = problem.fit(now.parameters + step, grid.thickness_m, rows)
        better = cost(trial) < cost(now)
        state.put(rows[better], trial.take(np.flatnonzero(better)))
        step_scale[rows] = np.where(better, np.minimum(1.5 * step_scale[rows], 1), 0.4 * step_scale[rows])
    return state


def _linear_occam(
    now: Fit, level: Floats, inverse_roughness: Floats, target_rms: float
) -> tuple[Floats, Floats]:
    """The smoothest model that the linearised problem fits. One eigensystem serves every smoothing."""
    mapped = now.jacobian @ inverse_roughness
    eigenvalues, eigenvectors = np.linalg.eigh(mapped @ now.jacobian.mT)
    eigenvalues = np.maximum(eigenvalues, 0)
    data = now.misfit + (now.jacobian @ (now.parameters - level)[..., None])[..., 0]
    parts = (data[:, None] @ eigenvectors)[:, 0]
    left = parts[:, None] * SMOOTHINGS[:, None] / (eigenvalues[:, None] + SMOOTHINGS[:, None])
    rms = np.sqrt((left**2).sum(2) / now.count[:, None])
    step_target_rms = np.maximum(
        np.maximum(TARGET_RMS_RATIO * now.rms, RMS_TOLERANCE * rms[:, 0]), target_rms
    )
    # The rms rises with the smoothing, so the intervals below the aim add up to its place.
    below = (step_target_rms[:, None] - rms[:, :-1]) / np.maximum(np.diff(rms), 1e-12)
    smoothing = SMOOTHINGS[0] * (SMOOTHINGS[1] / SMOOTHINGS[0]) ** np.clip(below, 0, 1).sum(1)
    smoothing = np.maximum(smoothing, MIN_SMOOTHING * now.rms**2)
    weights = eigenvectors @ (parts / (eigenvalues + smoothing[:, None]))[..., None]
    return level + (weights.mT @ mapped)[:, 0], smoothing


def depth_of_investigation(fit: Fit, grid: Grid) -> Floats:
    """The depth in metres below which the summed sensitivity is under 0.8.

    A layer's sensitivity is the sum over the data of |J|, in standard errors for each unit of log
    resistivity. The criterion is attributed to Christiansen and Auken (2012), and was not checked against
    that paper.
    """
    sensitivity = np.abs(fit.jacobian[..., :-1]).sum(1)
    deeper = np.cumsum(sensitivity[:, ::-1], 1)[:, ::-1]
    seen = (deeper[:, :-1] - DOI_SENSITIVITY) / np.maximum(sensitivity[:, :-1], 1e-12)
    return np.asarray(np.clip(seen, 0, 1) @ grid.thickness_m)
