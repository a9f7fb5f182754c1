"""Robust transfer functions of one band, from Fourier coefficients in the shape (windows, bins, columns)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emdaq_dsp.stream import Complexes, Floats

UNKNOWNS = 4
"""A response to each horizontal field, and the slope of each in log frequency."""
MIN_INDEPENDENT = 8.0
MIN_WINDOWS = 3
STRETCH_OUTLIER_SIGMAS = 5.0
MAX_STRETCHES = 32
START_LEVERAGE = 2.0
FINAL_LEVERAGE = 10.0
"""No window counts for more than so many of median magnetic power."""
OUTLIER_POWER = 5.0
"""A window whose residual has this many times the median power counts half."""
_START_ROUNDS, _FINAL_ROUNDS = 4, 3
_WORST_CONDITION = 1e8
_TINY = 1e-100


@dataclass(frozen=True)
class Equations:
    """Weighted normal equations, one set for each output. Those of different stretches add up."""

    matrix: Complexes
    right: Complexes
    scatter: Complexes
    """The covariance of `right`."""
    residual_power: Floats
    output_power: Floats
    window_count: int

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(*(own + getattr(other, name) for name, own in vars(self).items()))

    def weighted(self, weights: Floats) -> "Equations":
        each = weights[:, None, None]
        return Equations(
            self.matrix * each,
            self.right * each[:, 0],
            self.scatter * each**2,
            self.residual_power * weights,
            self.output_power * weights,
            self.window_count,
        )

    def solve(self) -> tuple[Complexes, Floats]:
        """The responses, (outputs, 2), and the standard error of each of their parts."""
        inverse = np.linalg.inv(self.matrix)
        variance = np.einsum("oij,ojk,oik->oi", inverse, self.scatter, inverse.conj()).real
        return (inverse @ self.right[..., None])[:, :2, 0], np.sqrt(np.abs(variance[:, :2]) / 2)

    @property
    def coherence(self) -> Floats:
        return 1 - self.residual_power / (self.output_power + _TINY)


def robust_equations(
    inputs: Complexes, references: Complexes, outputs: Complexes, redundancy: float
) -> Equations | None:
    """Builds the normal equations of a robust regression of each output on the magnetic field.

    The model is E = Z H (Farag 2005, eq. 3.2), and likewise Hz = T H. For window j, with inputs X_j,
    references R_j (the inputs themselves, or a remote station's) and output y_j, the responses z solve

        (sum of w_j R_j^H X_j) z = sum of w_j R_j^H y_j

    z is in ohms for E in V/m and H in A/m. With e_j the window's residual power over the median, and l_j its
    magnetic power over the median, the weights are iterated:

        four rounds of Huber's weights   w = min(1, 2 / l) min(1, 1 / sqrt(e))
        three rounds that reject         w = min(1, 10 / l) / (1 + (e / 5)^4)

    No published source was used for the weights. `redundancy` Fourier coefficients count as one independent
    value. Returns None if the data do not determine the unknowns.
    """
    windows, bins, _ = inputs.shape
    if windows < MIN_WINDOWS or windows * bins < MIN_INDEPENDENT * redundancy:
        return None
    adjoint = references.conj().transpose(0, 2, 1)
    matrices = adjoint @ inputs
    rights = (adjoint @ outputs).transpose(2, 0, 1)
    grams = matrices if references is inputs else adjoint @ references
    magnetic = np.hstack([_power(inputs[..., :2]), _power(references[..., :2])])
    leverage = (magnetic / (_upper_median(magnetic.T).T + _TINY)).max(axis=1) + _TINY

    def summed(weights: Floats, terms: Complexes) -> Complexes:
        return (weights @ terms.reshape(windows, -1)).reshape(-1, UNKNOWNS, UNKNOWNS)

    def normal(weights: Floats) -> tuple[Complexes, Complexes]:
        return summed(weights, matrices), (weights[:, None, :] @ rights)[:, 0]

    # Huber's weights cannot be led astray from a poor start; the final ones then shut outliers out.
    weights = np.tile(np.minimum(1, START_LEVERAGE / leverage), (outputs.shape[2], 1))
    for done in range(_START_ROUNDS + _FINAL_ROUNDS):
        matrix, right = normal(weights)
        if done in (0, _START_ROUNDS + _FINAL_ROUNDS - 1) and not _well_conditioned(matrix):
            return None
        responses = np.linalg.solve(matrix, right[..., None])[..., 0]
        residual = _power(outputs - (inputs.reshape(-1, UNKNOWNS) @ responses.T).reshape(outputs.shape)).T
        excess = (residual + _TINY) / (_upper_median(residual) + _TINY)
        if done < _START_ROUNDS:
            weights = np.minimum(1, START_LEVERAGE / leverage) * np.minimum(1, excess**-0.5)
        else:
            falloff = np.minimum(excess / OUTLIER_POWER, 1e6) ** 4
            weights = np.minimum(1, FINAL_LEVERAGE / leverage) / (1 + falloff)

    total = weights.sum(axis=1)
    independent = total**2 / (weights**2).sum(axis=1) * bins / redundancy
    if independent.min() <= UNKNOWNS + 1:
        return None
    residual *= (independent / (independent - UNKNOWNS))[:, None]
    noise = (weights * residual).sum(axis=1) / total
    signal = (weights * _power(outputs).T).sum(axis=1) / total
    # Among stretches, a noisy one counts less, and one with a failed coil hardly at all.
    stretch_weight = np.clip(1 - noise / (signal + _TINY), 1e-3, 1) ** 2 / (noise + 1e-12 * signal + _TINY)
    weights = weights * stretch_weight[:, None]
    scatter = summed(weights**2 * residual * redundancy / bins, grams)
    return Equations(
        *normal(weights), scatter, stretch_weight * total * noise, stretch_weight * total * signal, windows
    )


def merge_shortest(stretches: Sequence[Equations]) -> tuple[Equations, ...]:
    """Limits the number of stretches, by merging the two shortest neighbours."""
    if len(stretches) <= MAX_STRETCHES:
        return tuple(stretches)
    at = min(range(len(stretches) - 1), key=lambda at: sum(s.window_count for s in stretches[at : at + 2]))
    return (*stretches[:at], stretches[at] + stretches[at + 1], *stretches[at + 2 :])


def robust_sum(stretches: Sequence[Equations]) -> Equations:
    """Sums the stretches, with almost no weight on outliers such as a time when a sensor was off."""
    if len(stretches) > 2:
        responses, errors = map(np.array, zip(*(stretch.solve() for stretch in stretches), strict=True))
        middle = np.median(responses.real, axis=0) + 1j * np.median(responses.imag, axis=0)
        off = np.abs(responses - middle) ** 2
        stray = (off / (2 * errors**2 + np.median(off, axis=0) + _TINY)).max(
            axis=2
        ) / STRETCH_OUTLIER_SIGMAS**2
        weights = 1 / (1 + np.minimum(stray, 1e6) ** 4)
        stretches = [stretch.weighted(own) for stretch, own in zip(stretches, weights, strict=True)]
    return sum(stretches[1:], stretches[0])


def _power(coefficients: Complexes) -> Floats:
    power: Floats = np.einsum("wbc->wc", coefficients.real**2 + coefficients.imag**2)
    return power


def _upper_median(rows: Floats) -> Floats:
    """Each row's median, or the value just above it: several times quicker than numpy's."""
    at = rows.shape[1] // 2
    return np.partition(rows, at)[:, at, None]


def _well_conditioned(matrices: Complexes) -> bool:
    sizes = np.linalg.svd(matrices, compute_uv=False)
    return bool((sizes[:, -1] * _WORST_CONDITION > sizes[:, 0]).all())
