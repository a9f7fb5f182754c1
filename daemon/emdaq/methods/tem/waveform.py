"""Transmitter waveforms as vendors tabulate them: (time_s, current) over one or two pulses."""

from collections.abc import Sequence
from itertools import pairwise

from emdaq_dsp.errors import InputError

Waveform = tuple[tuple[float, float], ...]
_FLAT_TOP = 0.999


def last_pulse(points: Sequence[tuple[float, float]], place: str) -> tuple[Waveform, float]:
    """The last positive pulse, scaled to 1 and moved to end at time 0; and when it ended in the table."""
    times_s, current = zip(*points, strict=True) if points else ((), ())
    if any(later < earlier for earlier, later in pairwise(times_s)):
        raise InputError(f"{place}: the waveform's times do not rise; look for a mistyped or missing value")
    peak = max(current, default=0.0)
    top = max((k for k, value in enumerate(current) if value > peak / 2), default=0)
    start = max((k for k in range(top) if current[k] <= 0), default=None)
    end = next((k for k in range(top, len(current)) if current[k] <= 0), None)
    if peak <= 0 or start is None or end is None:
        raise InputError(f"{place}: the waveform needs a positive pulse that starts and ends at zero current")
    # The tail may ring about zero, and then belongs to the pulse.
    if all(abs(value) < peak / 2 for value in current[end:]):
        end = min(max(k for k, value in enumerate(current) if value) + 1, len(current) - 1)
    pulse = tuple((times_s[k] - times_s[end], current[k] / peak) for k in range(start, end + 1))
    return pulse, times_s[end]


def ramp_off_s(pulse: Waveform) -> float:
    """From the last time at full current."""
    return -max(time_s for time_s, current in pulse if current >= _FLAT_TOP)


def with_linear_ramp(pulse: Waveform, ramp_s: float) -> Waveform:
    """Keeps the turn-on, and replaces the turn-off."""
    old_s = ramp_off_s(pulse)
    before = [(time_s + old_s - ramp_s, current) for time_s, current in pulse if time_s <= -old_s]
    return (*before, (0.0, 0.0))


def base_frequency_hz(points: Sequence[tuple[float, float]]) -> float | None:
    """From the spacing of the negative and the positive pulse, if the table has both."""
    peak = max(current for _, current in points)
    ends_s = [
        max((time_s for time_s, current in points if sign * current > peak / 2), default=None)
        for sign in (1, -1)
    ]
    if ends_s[0] is None or ends_s[1] is None or ends_s[0] == ends_s[1]:
        return None
    return 0.5 / abs(ends_s[0] - ends_s[1])
