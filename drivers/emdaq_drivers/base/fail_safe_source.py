"""The base of all sources: it refuses drives beyond the limits, and switches off after any failure."""

import contextlib
import math
from abc import abstractmethod

from emdaq_drivers.roles import DeviceError, Drive, Source, SourceLimits
from emdaq_dsp.bounds import Amperes, Duty, Volts
from emdaq_dsp.settings import Settings


class Ratings(Settings):
    """The current and voltage ratings that the user states for a source.

    Of the power stage, which a driver cannot read from it. Current and voltage are peak values.
    """

    max_current_a: Amperes
    max_voltage_v: Volts
    max_duty: Duty = 1.0
    """The share of the time for which it may be on."""

    def of_a_transmitter(self) -> SourceLimits:
        return SourceLimits(
            self.max_current_a,
            self.max_voltage_v,
            has_timer=True,
            has_compliance=True,
            max_duty=self.max_duty,
            shapes=("bipolar",),
        )


class FailSafeSource(Source):
    """A source that checks each drive against its limits, and switches off if starting fails."""

    name: str
    """The address, for messages."""

    def energise(self, drive: Drive) -> None:
        try:
            self._refuse_beyond_limits(drive)
            self._start(drive)
        except BaseException as error:
            self._forget_settings()
            try:
                self.off()
            except DeviceError as second:
                if isinstance(error, DeviceError):
                    raise type(error)(f"{error}. Switching off failed too: current may flow") from second
            raise

    def off(self) -> None:
        with contextlib.suppress(DeviceError):  # the second try has a new connection if this one is dead
            self._stop()
            return
        self._stop()

    @abstractmethod
    def _start(self, drive: Drive) -> None:
        """Send a drive that is within the limits, and read back that it is on."""

    @abstractmethod
    def _stop(self) -> None:
        """Switch off, even when closed, and raise unless it reads back as off."""

    def _forget_settings(self) -> None:
        """A start has failed, so nothing that was set earlier may be relied on."""

    def _refuse_beyond_limits(self, drive: Drive) -> None:
        if drive.shape not in self.limits.shapes:
            raise DeviceError(
                f"{self.name} cannot send a {drive.shape} wave, only {' or '.join(self.limits.shapes)}; "
                "choose a source that suits the method"
            )
        for name, value, limit in (
            ("current_a", drive.current_a, self.limits.max_current_a),
            ("max_voltage_v", drive.max_voltage_v, self.limits.max_voltage_v),
            ("frequency_hz", drive.frequency_hz, math.inf),
            ("time_limit_s", drive.time_limit_s, math.inf),
        ):
            if not 0 < value < math.inf:
                raise DeviceError(f"{self.name}: {name} must be finite and above 0, not {value:g}")
            if value > limit:
                raise DeviceError(f"{self.name}: {name} {value:g} is above the limit of {limit:g}")
