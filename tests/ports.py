"""Ports for servers that a test starts later, or more than once."""

import itertools
import os

from emdaq.mqtt.embedded import free_port

# Below the range that outgoing connections draw from, and apart from the other test processes'.
_FIRST = 10_000 + os.getpid() % 100 * 200
_OURS = itertools.cycle(range(_FIRST, _FIRST + 200))


def spare_port():
    return next(port for port in _OURS if free_port(port))
