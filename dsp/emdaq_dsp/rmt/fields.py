"""From the spectra of a receiver's channels to those of the fields, in V/m and A/m."""

import numpy as np

from emdaq_dsp.constants import MU0
from emdaq_dsp.errors import InputError
from emdaq_dsp.rmt.settings import Calibration, ElectricChannel, RmtSettings
from emdaq_dsp.settings import require_channels
from emdaq_dsp.stream import Complexes, Floats, StreamFormat

LOWEST_RADIO_HZ = 10e3
HIGHEST_SHARE_OF_RATE = 0.48
_SI_PER_UNIT = {"V": 1.0, "mV": 1e-3, "V/m": 1.0, "mV/km": 1e-6, "A/m": 1.0, "nT": 1e-9 / MU0}


class Fields:
    """Converts the spectra of channels into spectra of fields, in V/m and A/m.

    Where both of a pair are measured, they are turned to the axes of `rotation_deg`; one alone stays.
    """

    def __init__(self, settings: RmtSettings, stream: StreamFormat) -> None:
        self._channels = settings.channels.given
        require_channels(self._channels, stream)
        self._stream = stream
        self.names = list(self._channels)
        self.columns = [channel.index for channel in self._channels.values()]
        self.band_hz = self._band_hz(settings)
        """The lower end is 0 where nothing limits it."""
        self._turn = np.eye(len(self.names))
        for pair in (("ex", "ey"), ("hx", "hy"), ("remote_hx", "remote_hy")):
            if set(pair) <= set(self.names):
                angles = np.radians(
                    [settings.channels.azimuth_deg(name) - settings.rotation_deg for name in pair]
                )
                at = [self.names.index(name) for name in pair]
                self._turn[np.ix_(at, at)] = np.linalg.inv(np.column_stack([np.cos(angles), np.sin(angles)]))

    def matrices(self, frequencies_hz: Floats) -> Complexes:
        """Shape (frequencies, fields, channels), in the order of `names`. They act on a block's values."""
        factors = np.empty((len(frequencies_hz), len(self.names)), complex)
        for number, channel in enumerate(self._channels.values()):
            factor = channel.scale * _SI_PER_UNIT[channel.unit]
            if isinstance(channel, ElectricChannel):
                factor /= channel.dipole_m or 1.0
            late_s = channel.delay_s - self._stream.delay_s[channel.index]
            factors[:, number] = factor * np.exp(2j * np.pi * frequencies_hz * late_s)
            if channel.calibration:
                factors[:, number] /= _response(channel.calibration, frequencies_hz)
        return np.asarray(self._turn * factors[:, None, :], complex)

    def _band_hz(self, settings: RmtSettings) -> tuple[float, float]:
        rate_hz = self._stream.rate_hz
        lowest_hz = LOWEST_RADIO_HZ if settings.source == "radio" else 0.0
        low_hz, high_hz = settings.band_hz or (lowest_hz, HIGHEST_SHARE_OF_RATE * rate_hz)
        if high_hz > rate_hz / 2:
            raise InputError(
                f"band_hz: {high_hz:g} Hz is over half of the sample rate, {rate_hz:g}; lower it"
            )
        for name, channel in self._channels.items():
            table_hz = channel.calibration.frequency_hz if channel.calibration else ()
            if len(table_hz) < 2:
                continue
            if settings.band_hz and (low_hz < table_hz[0] * 0.999 or high_hz > table_hz[-1] * 1.001):
                raise InputError(
                    f"channels.{name}: its calibration covers only {table_hz[0]:g} to {table_hz[-1]:g} Hz; "
                    "narrow band_hz, or extend the table"
                )
            low_hz, high_hz = max(low_hz, table_hz[0]), min(high_hz, table_hz[-1])
        if low_hz >= high_hz:
            raise InputError(
                f"no usable band above {low_hz:g} Hz at {rate_hz:g} samples a second; check the rate, "
                'the calibrations, and whether source = "broadband" is meant'
            )
        return low_hz, high_hz


def _response(calibration: Calibration, frequencies_hz: Floats) -> Complexes:
    """Log amplitude and phase are interpolated in log frequency. A table of one row holds everywhere."""
    logs = np.log(calibration.amplitude) + 1j * np.unwrap(np.radians(calibration.phase_deg))
    response: Complexes = np.exp(np.interp(np.log(frequencies_hz), np.log(calibration.frequency_hz), logs))
    return response
