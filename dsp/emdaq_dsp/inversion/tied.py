"""Laterally and spatially constrained inversion: all soundings and their ties as one sparse system."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from emdaq_dsp.inversion.marquardt import CONVERGED_IMPROVEMENT, MAX_STEP, active_bounds
from emdaq_dsp.inversion.problem import Fit, Problem
from emdaq_dsp.stream import Floats

MAX_ITERATIONS = 30
MIN_DAMPING = 0.01


def tied(
    problems: Sequence[Problem],
    start: Floats,
    ties: sparse.csr_array,
    bounds: tuple[Floats, Floats],
    thickness_m: Floats | None = None,
    roughness: Floats | None = None,
) -> list[Fit]:
    """Inverts all soundings together, with ties between neighbours.

        minimise   |r|^2 + m' P m,    step = (J' J + P + damping I)^-1 (J' r - P m)

    m holds the log parameters of all soundings; r and J are the misfit and the Jacobian in standard errors. P
    applies `ties` to each parameter of the earth, and `roughness` to each sounding. Calibration factors are
    not tied. `start` and `ties` run over the soundings of each problem in turn. Source: Steuer (2008, eq.
    3.21).
    """
    count, size = start.shape
    ends = np.cumsum([len(problem.rows) for problem in problems])[:-1]
    own = np.zeros((size, size)) if roughness is None else roughness
    of_earth = np.append(np.ones(size - 1), 0)
    prior = sparse.kron(ties, sparse.diags(of_earth), "csr") + sparse.kron(sparse.eye(count), own, "csr")
    prior_blocks = own + ties.diagonal()[:, None, None] * np.diag(of_earth)

    def evaluate(parameters: Floats) -> tuple[list[Fit], float]:
        parts = zip(problems, np.split(parameters, ends), strict=True)
        fits = [problem.fit(part, thickness_m, problem.rows) for problem, part in parts]
        flat = parameters.ravel()
        return fits, sum(fit.chi2.sum() for fit in fits) + flat @ (prior @ flat)

    parameters, damping = np.clip(start, *bounds), 1.0
    fits, cost = evaluate(parameters)
    for _ in range(MAX_ITERATIONS):
        descent = np.concatenate([(fit.misfit[:, None] @ fit.jacobian)[:, 0] for fit in fits])
        descent -= (prior @ parameters.ravel()).reshape(count, size)
        curvature = np.concatenate([fit.jacobian.mT @ fit.jacobian for fit in fits])
        curvature += (damping + 1e9 * active_bounds(parameters, descent, *bounds))[:, None] * np.eye(size)
        # Conjugate gradients need no more memory than the system; a factorisation over an area would.
        alone = _block_diagonal(np.linalg.inv(curvature + prior_blocks))
        step, _ = cg(
            _block_diagonal(curvature).tocsr() + prior, descent.ravel(), rtol=1e-3, maxiter=500, M=alone
        )
        step = step.reshape(count, size)
        step *= MAX_STEP / np.maximum(np.abs(step).max(1, keepdims=True), MAX_STEP)
        trial = np.clip(parameters + step, *bounds)
        trial_fits, trial_cost = evaluate(trial)
        if trial_cost >= cost:
            damping *= 10
            if damping > 1e5:
                break
            continue
        settled = trial_cost > (1 - CONVERGED_IMPROVEMENT) * cost
        parameters, fits, cost, damping = trial, trial_fits, trial_cost, max(damping / 4, MIN_DAMPING)
        if settled:
            break
    return fits


def _block_diagonal(blocks: Floats) -> sparse.bsr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
