"""Why current was stopped or refused."""

from emdaq_drivers.roles import DeviceError


class SafetyError(Exception):
    """A limit was broken, or a person or a source's protection stepped in. Only `reset` clears it."""


class SourceLost(DeviceError):
    """A source that had answered has been silent for a long time. It is told once, and stops nothing."""


class StillOn(DeviceError):
    """A source reads back as on after it was told to switch off."""


class Inhibited(Exception):
    """Current is not permitted now: the system is being paused or stopped, or has a fault."""
