"""How a procedure tells the processor where soundings lie. Without these, the whole stream is one."""

from emdaq_dsp.stream import Event

BEGIN = "rmt.begin"
CLOSE = "rmt.close"
DISCARD = "rmt.discard"


def begin_event(index: int, site: str | None = None) -> Event:
    """`site` names a sounding that is never closed."""
    return Event(BEGIN, index, {"site": site})


def close_event(index: int, site: str, repeat: bool) -> Event:
    """The samples since the beginning are a sounding. A repeat replaces the one before."""
    return Event(CLOSE, index, {"site": site, "repeat": repeat})


def discard_event(index: int) -> Event:
    """They are not, as after a trial of the gains. Their last preview still comes."""
    return Event(DISCARD, index)
