"""What a user chooses for the lock-in method."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from emdaq_dsp.bounds import Entries, Hertz, HertzOrZero, Text
from emdaq_dsp.settings import Channel, Settings, suggestion


class LockinSettings(Settings):
    """The settings of the lock-in method."""

    method: Literal["lockin"]
    frequencies_hz: Entries[list[Hertz]] = Field(min_length=1)
    """The lines to measure."""
    channels: Entries[dict[Text, Channel]] = Field(min_length=1)
    """Each channel gives results of its own, under its name."""
    output_rate_hz: float = Field(default=1.0, ge=1e-4, le=1e5)
    window_s: float | None = Field(default=None, ge=1e-6, le=1e5)
    """Length of the tapered window. By default two output intervals, or what it takes to part the lines."""
    track_hz: HertzOrZero = 0.0
    """Follow each line this far from its nominal frequency."""
    reference: Text | None = None
    """The channel that gives frequency and zero phase to all others. By default the sample clock does."""

    @model_validator(mode="after")
    def _check_reference(self) -> Self:
        if self.reference is not None and self.reference not in self.channels:
            raise ValueError(
                f"reference '{self.reference}' is not in [channels]; "
                f"{suggestion(self.reference, self.channels)}"
            )
        return self

    @model_validator(mode="after")
    def _check_lines_are_apart(self) -> Self:
        lines_hz = sorted(self.frequencies_hz)
        if self.track_hz >= lines_hz[0]:
            raise ValueError(f"track_hz reaches from {lines_hz[0]:g} Hz down to 0 Hz; lower it")
        for low_hz, high_hz in pairwise(lines_hz):
            if low_hz == high_hz:
                raise ValueError(f"frequencies_hz lists {low_hz:g} Hz twice; remove one")
            if high_hz - low_hz <= 2 * self.track_hz:
                raise ValueError(
                    f"the lines at {low_hz:g} and {high_hz:g} Hz have overlapping tracking ranges; "
                    f"set track_hz below {(high_hz - low_hz) / 2:g}"
                )
        return self
