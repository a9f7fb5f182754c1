"""One stretch of current, as the gate asks for it and the supervisor keeps it."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

from emdaq_drivers.roles import Drive


@dataclass(eq=False)
class Step:
    """One stretch of current."""

    drive: Drive
    limit_s: float
    """The supervisor switches off this long after the current began, or was last renewed."""
    timer_is_due: Callable[[], bool] = lambda: False
    """Whether the source's own timer may have ended it, as on a simulator that outruns the clock."""
    started: Future[None] = field(default_factory=Future)
    error: Exception | None = None
    readings: Mapping[str, float] = field(default_factory=dict)
    deadline_s: float = math.inf
    timer_s: float = math.inf
    """The earliest time at which the source's own timer can end it."""
    heard_s: float = math.inf
