"""What one radio station's cross-spectra give: bearing, VLF-R, VLF-Z, and a row for the tensor's fit."""

import math
from dataclasses import dataclass

import numpy as np

from emdaq_dsp.rmt.cross_spectra import VARIANCE_FACTOR
from emdaq_dsp.rmt.impedance import apparent, depths
from emdaq_dsp.rmt.lines import Line
from emdaq_dsp.rmt.results import Transmitter
from emdaq_dsp.rmt.settings import RmtSettings
from emdaq_dsp.stream import Complexes, Floats

MAX_ELLIPTICITY = 0.3
MAX_VERTICAL = 1.5
MIN_SHARE_ACROSS = 0.25
"""Of the field, across a single dipole: nearer to its null, the ratio means little."""
AXES = ("ex", "ey", "hx", "hy", "hz")
EX, EY, HX, HY, HZ = np.eye(5)


@dataclass(frozen=True, eq=False)
class Station:
    """One radio station's measurements, with its polarisation and responses for the tensor fit."""

    transmitter: Transmitter
    rejection_reason: str | None
    """Why it is no distant station."""
    polarisation: Complexes
    """Hx and Hy, for each unit of the field across the bearing."""
    responses: Complexes
    """Ex, Ey and Hz for the same."""
    errors: Floats


class _Sums:
    """Cross-spectra summed over a line's bins. A field is a vector of weights on AXES."""

    def __init__(self, cross: Complexes, noise: Complexes, bin_count: int, window_count: int) -> None:
        self._sums = np.array([cross, noise])
        self._less_noise = cross - noise
        self._per_bin = VARIANCE_FACTOR / 2 / bin_count / window_count

    def powers(self, fields: Floats | Complexes) -> Floats:
        """In all, and of the noise alone; shape (2, fields)."""
        powers: Floats = np.vecdot(fields, fields @ self._sums).real
        return powers

    def signals(self, *fields: Floats) -> list[float]:
        powers = self.powers(np.array(fields)).T.tolist()
        return [max(power - noise, 1e-9 * power, 1e-300) for power, noise in powers]

    def ratios(self, reference: Floats, *fields: Floats) -> list[tuple[complex, float]]:
        """With their errors. The reference's own noise is taken off, or it would bias them low."""
        (signal,), weights = self.signals(reference), np.array(fields)
        ratios = weights @ (self._less_noise @ reference) / signal
        # What a line leaves unexplained is the best guide to its noise, but the floor is better known.
        rests = self.powers(weights - ratios[:, None] * reference).max(axis=0, initial=0)
        return list(zip(ratios.tolist(), np.sqrt(self._per_bin * rests / signal).tolist(), strict=True))


def measure(
    line: Line, cross: Complexes, noise: Complexes, bin_hz: float, window_count: int, settings: RmtSettings
) -> Station:
    """`cross` and `noise` are on AXES, summed over the line's bins, with zeros for absent channels."""
    sums, channels = _Sums(cross, noise, len(line.bins), window_count), settings.channels
    across, along = (HX if channels.hx else HY), np.zeros(5)
    bearing = math.nan
    if channels.hx and channels.hy:
        xx, yy, xy = (cross - noise)[[2, 3, 2], [2, 3, 3]].real.tolist()
        azimuth_deg = math.degrees(math.atan2(-2 * xy, yy - xx) / 2) + settings.rotation_deg
        bearing = math.radians(azimuth_deg % 180 - settings.rotation_deg)
        across, along = _horizontal(HX, HY, bearing + math.pi / 2), _horizontal(HX, HY, bearing)
    electric, magnetic = _scalar_pair(settings, bearing, across)
    across_signal, along_signal, magnetic_signal = sums.signals(across, along, magnetic)
    crosswise = _horizontal(EX, EY, bearing + math.pi / 2)
    (_, bearing_error), (turned, _), *ratios = sums.ratios(across, along, crosswise, HX, HY, EX, EY, HZ)
    if math.isnan(bearing):
        bearing_error = math.nan
    impedance, error, coherence = complex(math.nan, math.nan), math.nan, math.nan
    if electric.any() and magnetic_signal > MIN_SHARE_ACROSS**2 * across_signal:
        ((impedance, error),) = sums.ratios(magnetic, electric)
        both = float(sums.powers(np.array([electric, magnetic]))[0].prod())
        coherence = abs(complex(electric @ cross @ magnetic)) ** 2 / (both + 1e-300)
    if channels.ex and channels.ey:
        error = math.hypot(error, abs(turned) * bearing_error)
    vertical, vertical_error = ratios[-1] if channels.hz else (complex(math.nan, math.nan), math.nan)
    scalar = apparent(impedance, error, line.frequency_hz)
    transmitter = Transmitter(
        frequency_hz=line.frequency_hz,
        snr_db=10 * math.log10(line.snr),
        field_a_per_m=math.sqrt(across_signal * bin_hz / line.share),
        coherence=coherence,
        bearing_deg=math.degrees(bearing) + settings.rotation_deg,
        bearing_error_deg=math.degrees(bearing_error),
        inphase_percent=100 * vertical.real,
        quadrature_percent=100 * vertical.imag,
        vertical_error_percent=100 * vertical_error,
        **dict(scalar),
        **depths(scalar, line.frequency_hz),
    )
    ellipticity = math.sqrt(along_signal / across_signal)
    objections = {
        f"the electric field does not follow it (coherence {coherence:.2f})": coherence
        < settings.min_coherence,
        f"its field is elliptical or from two directions ({ellipticity:.2f})": ellipticity > MAX_ELLIPTICITY,
        "its field is mostly vertical": abs(vertical) > MAX_VERTICAL,
    }
    values, errors = np.array([value for value, _ in ratios]), np.array([error for _, error in ratios])
    # Noise in the polarisation turns one electric component into the other.
    crossed = np.nan_to_num(bearing_error) * np.abs(values[[3, 2, 4]])
    rejection_reason = next((text for text, holds in objections.items() if holds), None)
    return Station(transmitter, rejection_reason, values[:2], values[2:], np.hypot(errors[2:], crossed))


def _horizontal(x: Floats, y: Floats, azimuth: float) -> Floats:
    return math.cos(azimuth) * x + math.sin(azimuth) * y


def _scalar_pair(settings: RmtSettings, bearing: float, across: Floats) -> tuple[Floats, Floats]:
    """E along the bearing, or along a single dipole; and H 90 degrees clockwise from that."""
    channels = settings.channels
    if channels.ex and channels.ey:
        return _horizontal(EX, EY, bearing), across
    if not (channels.ex or channels.ey):
        return np.zeros(5), across
    dipole, azimuth_deg = (
        (EX, channels.azimuth_deg("ex")) if channels.ex else (EY, channels.azimuth_deg("ey"))
    )
    if channels.hx and channels.hy:
        return dipole, _horizontal(HX, HY, math.radians(azimuth_deg + 90 - settings.rotation_deg))
    coil_deg = channels.azimuth_deg("hx" if channels.hx else "hy")
    return dipole, math.copysign(1, math.sin(math.radians(coil_deg - azimuth_deg))) * across
