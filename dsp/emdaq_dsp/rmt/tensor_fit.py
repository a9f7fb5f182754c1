"""The impedance tensor and tipper from stations of differing bearing and frequency.

Each station gives one equation for each row. The elements are taken to be smooth in log frequency, as a
Gaussian process, so their errors grow where stations are few. The scatter beyond the stations' own errors is
the most likely one, and a station that the others cannot predict is left out.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from emdaq_dsp.rmt.impedance import BANDS_PER_DECADE, tensor_band
from emdaq_dsp.rmt.results import TensorBand
from emdaq_dsp.rmt.station import Station
from emdaq_dsp.stream import Complexes, Floats

REACH = 2.5
"""A band needs two directions among the stations within this factor of its frequency."""
MIN_SPAN_DEG = 20.0
SMOOTH_LOG_F = 3.0
"""An impedance has no pole closer than pi / 2 to the axis of log frequency, so it bends over twice that."""
SCATTERS = np.array([0.0, *np.geomspace(1e-3, 0.3, 11)])
OUTLIER_SIGMAS = 4.0
MIN_FOR_OUTLIERS = 7
FOREIGN_MISFIT = 0.5
"""An outlier this far off is no plane wave at all."""
TIPPER_SIZE = 0.3


class _Rows:
    """Rows whose elements have a size of about 1."""

    def __init__(self, logs: Floats, polarisations: Complexes, values: Complexes, errors: Floats) -> None:
        self._logs, self._polarisations, self._values, self._errors = logs, polarisations, values, errors
        self.kept = np.ones(len(logs), bool)
        self.misfits = np.zeros(len(logs))
        """Of the outliers."""
        while True:
            kept = np.flatnonzero(self.kept)
            self._covariance = self._covariances(self._most_likely_scatter())[0]
            if len(kept) < MIN_FOR_OUTLIERS or len(kept) <= 0.7 * len(logs):
                break
            # An outlier raises the scatter and hides in it, so it is judged by the scatter without it.
            suspect = kept[np.argmax(self._leave_one_out(self._covariance)[0])]
            self.kept[suspect] = False
            scatter = self._most_likely_scatter()
            self.kept[suspect] = True
            covariance = self._covariances(scatter)[0]
            scores, misfits = (part[kept == suspect][0] for part in self._leave_one_out(covariance))
            if scores < OUTLIER_SIGMAS:
                break
            self.kept[suspect], self.misfits[suspect] = False, misfits

    def _covariances(self, scatters: Floats) -> Complexes:
        """Shape (scatters, rows, stations, stations)."""
        logs, polarisations = self._logs[self.kept], self._polarisations[self.kept]
        prior = _kernel(logs, logs) * (polarisations @ polarisations.conj().T)
        noise = 2 * self._errors[self.kept].T ** 2 + scatters[:, None, None] ** 2 + 1e-10
        return np.asarray(prior + noise[..., None] * np.eye(len(logs)), complex)

    def _most_likely_scatter(self) -> Floats:
        covariances, values = self._covariances(SCATTERS), self._values[self.kept].T
        misfits = np.vecdot(values, np.linalg.solve(covariances, values[None, :, :, None])[..., 0]).real
        return SCATTERS[[np.argmin((misfits + np.linalg.slogdet(covariances)[1]).sum(axis=1))]]

    def _leave_one_out(self, covariance: Complexes) -> tuple[Floats, Floats]:
        """How far the others miss each station: in standard deviations, and as it is."""
        inverses = np.linalg.inv(covariance)
        pulls = np.abs(np.einsum("rij,jr->ri", inverses, self._values[self.kept]))
        precisions = np.einsum("rii->ri", inverses).real
        return (pulls / np.sqrt(precisions)).max(axis=0), linalg.norm(pulls / precisions, axis=0)

    def at(self, log: float) -> tuple[Complexes, Floats]:
        """Shape (rows, 2), and the error of each part."""
        links = _kernel(np.array([log]), self._logs[self.kept]) * self._polarisations[self.kept].conj().T
        # The variance is a small difference from 1, which an inverse's rounding would swamp.
        gains = np.linalg.solve(self._covariance.mT, links.T[None]).mT
        variances = 1 - np.einsum("rei,ei->re", gains, links.conj()).real
        return np.einsum("rei,ir->re", gains, self._values[self.kept]), np.sqrt(np.abs(variances) / 2)


def _kernel(first: Floats, second: Floats) -> Floats:
    return 1 / (1 + (np.subtract.outer(first, second) / SMOOTH_LOG_F) ** 2)


def fit_tensor(
    stations: Sequence[Station], *, with_tipper: bool, rotation_deg: float
) -> tuple[list[TensorBand], list[Station]]:
    """Fits the impedance tensor and the tipper to the stations, by Gaussian-process regression.

    Each station gives E = Z(f) H for its own polarisation (Farag 2005, eq. 3.2), with Z in ohms. The elements
    of Z / sqrt(f) have a prior covariance proportional to 1 / (1 + (ln(f1 / f2) / 3)^2); no published source
    was used for it. Returns the bands that the bearings allow, and the stations that are gross outliers.
    """
    if not _span_two_directions(stations):
        return [], []
    logs = np.log([station.transmitter.frequency_hz for station in stations])
    polarisations = np.array([station.polarisation for station in stations])
    responses: Complexes = np.array([station.responses for station in stations])
    errors: Floats = np.array([station.errors for station in stations])
    # A half-space's rise with frequency is taken out, which leaves the fit only the ground's own change.
    level = float(np.median(linalg.norm(responses[:, :2], axis=1) / np.exp(logs / 2)))
    sizes = level * np.exp(logs / 2)[:, None]
    rows = _Rows(logs, polarisations, np.divide(responses[:, :2], sizes), errors[:, :2] / sizes)
    kept = rows.kept
    used = [station for station, keep in zip(stations, kept, strict=True) if keep]
    vertical = None
    if with_tipper:
        scaled = np.divide(responses[kept, 2:], TIPPER_SIZE), errors[kept, 2:] / TIPPER_SIZE
        vertical = _Rows(logs[kept], polarisations[kept], *scaled)
    bands = []
    for hz in _band_frequencies_hz(logs[kept]):
        if _span_two_directions([s for s in used if 1 / REACH < s.transmitter.frequency_hz / hz < REACH]):
            impedance, error = (level * math.sqrt(hz) * part for part in rows.at(math.log(hz)))
            tipper = tuple(TIPPER_SIZE * part[0] for part in vertical.at(math.log(hz))) if vertical else None
            bands.append(tensor_band(hz, impedance, error, tipper, rotation_deg))  # type: ignore[arg-type]
    return bands, [
        station for station, off in zip(stations, rows.misfits, strict=True) if off > FOREIGN_MISFIT
    ]


def _band_frequencies_hz(logs: Floats) -> list[float]:
    """The same at every site, and never beyond the stations."""
    steps = logs / math.log(10) * BANDS_PER_DECADE
    inside = range(math.ceil(steps.min()), math.floor(steps.max()) + 1)
    return [10 ** (step / BANDS_PER_DECADE) for step in inside] or [math.exp(logs.mean())]


def _span_two_directions(stations: Sequence[Station]) -> bool:
    bearings = np.radians([station.transmitter.bearing_deg for station in stations])
    widest = np.abs(np.sin(np.subtract.outer(bearings, bearings))).max(initial=0)
    return bool(widest >= math.sin(math.radians(MIN_SPAN_DEG)))
