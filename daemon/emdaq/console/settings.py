"""Where the console listens."""

from emdaq.mqtt.address import LOOPBACK
from emdaq_dsp.bounds import NonEmptyText, Port
from emdaq_dsp.settings import Settings

DEFAULT_PORT = 8470


class ConsoleTable(Settings):
    """The address on which the console listens."""

    host: NonEmptyText = LOOPBACK
    port: Port = DEFAULT_PORT
