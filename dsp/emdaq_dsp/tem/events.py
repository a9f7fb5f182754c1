"""How a sounding procedure tells the processor what the samples mean. Mark each ahead of its sample."""

from collections.abc import Mapping
from typing import Literal

from emdaq_dsp.stream import Event

Purpose = Literal["signal", "noise", "probe"]
"""Noise is with the transmitter off. A probe only shows how large the signal is, for choosing the gain."""

BEGIN = "tem.begin"
END = "tem.end"
DISCARD = "tem.discard"
CLOSE = "tem.close"


def begin_event(
    index: int, segment: str, purpose: Purpose, readings: Mapping[str, float], site: str | None = None
) -> Event:
    """The samples are steady from here on. `readings` are what the transmitter measured of itself.

    `site` names a sounding that is never closed.
    """
    return Event(
        BEGIN, index, {"segment": segment, "purpose": purpose, "readings": dict(readings), "site": site}
    )


def end_event(index: int) -> Event:
    return Event(END, index)


def discard_event(index: int) -> Event:
    """Forget the samples since the last beginning."""
    return Event(DISCARD, index)


def close_event(index: int, site: str, repeat: bool) -> Event:
    """The stacks since the last close are one sounding. A repeat replaces the one before."""
    return Event(CLOSE, index, {"site": site, "repeat": repeat})
