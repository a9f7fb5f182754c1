"""How much a system may send into the ground."""

from pydantic import Field

from emdaq_drivers.roles import SourceLimits
from emdaq_dsp.bounds import MAX_SECONDS, Amperes, Duty, Volts
from emdaq_dsp.settings import Settings


class Limits(Settings):
    """The highest current, voltage and duty that a system may use."""

    max_current_a: Amperes
    """Peak."""
    max_voltage_v: Volts
    """Peak."""
    max_duty: Duty = 1.0
    """The share of any `duty_window_s` in which the source may be on."""
    duty_window_s: float = Field(600.0, ge=1, le=MAX_SECONDS)

    def within(self, source: SourceLimits) -> "Limits":
        """The limits in force are the lowest of the station's and the device's."""
        return Limits(
            max_current_a=min(self.max_current_a, source.max_current_a),
            max_voltage_v=min(self.max_voltage_v, source.max_voltage_v),
            max_duty=min(self.max_duty, source.max_duty),
            duty_window_s=self.duty_window_s,
        )

    def objection(self, current_a: float) -> str | None:
        if abs(current_a) <= self.max_current_a:
            return None
        return f"{current_a:g} A is over the limit in force, {self.max_current_a:g} A"

    def excess(self, measured_a: float) -> str | None:
        """What to tell the crew if a measured current is over the limit."""
        objection = self.objection(measured_a)
        return objection and f"over-current: the measured {objection}; check the amplifier's gain"
