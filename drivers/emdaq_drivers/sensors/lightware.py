"""LightWare laser altimeters: the SF11/C, which is asked for text, and the SF30, which sends binary."""

import re
import time
from typing import Literal

from emdaq_drivers.base.serial_sensor import Decoder, SerialSensor, SerialSensorConfig
from emdaq_drivers.roles import Identity, Measurement
from emdaq_drivers.transport.links import SerialLink
from emdaq_dsp.bounds import Baud, TimeoutSeconds

LOST_FROM_M = 130.0
"""Beyond every model's range. A lost signal is sent as 130, 160, 230 or 250 m."""
ASK_EVERY_S = 0.05
ASK_AGAIN_S = 0.25
MAX_LINE_BYTES = 32

_TEXT = re.compile(rb"\s*(-?[0-9]{1,3}\.[0-9]{1,3}) *")
_BINARY = re.compile(rb"[\x80-\xff][\x00-\x7f]")


def _altitude(distance_m: float) -> Measurement:
    return Measurement("altitude", {"height_m": distance_m if 0 < distance_m < LOST_FROM_M else None})


class TextDecoder:
    """Decodes the SF11/C's text replies into heights."""

    def __init__(self) -> None:
        self._tail = b""

    def feed(self, data: bytes) -> list[Measurement]:
        *lines, tail = (self._tail + data).split(b"\r")
        self._tail = tail[: MAX_LINE_BYTES + 1]  # an overlong line stays overlong
        matches = (_TEXT.fullmatch(line) for line in lines if len(line) <= MAX_LINE_BYTES)
        return [_altitude(float(match[1])) for match in matches if match]


class BinaryDecoder:
    """Decodes the SF30's two-byte readings into heights."""

    def __init__(self) -> None:
        self._tail = b""

    def feed(self, data: bytes) -> list[Measurement]:
        data = self._tail + data
        self._tail = data[-1:]  # if it ended a reading, it cannot begin one
        return [_altitude(((high & 0x7F) * 128 + low) / 100) for high, low in _BINARY.findall(data)]


class LightwareConfig(SerialSensorConfig):
    """The settings of a LightWare altimeter."""

    model: Literal["sf11", "sf30"]
    baud: Baud = 115200
    timeout_s: TimeoutSeconds = 5.0
    """It needs about 4 s after power-up."""


class LightwareAltimeter(SerialSensor):
    """The driver of a LightWare laser altimeter."""

    Config = LightwareConfig
    config: LightwareConfig
    IDENTITY = Identity("LightWare", "laser altimeter")

    def __init__(self, config: LightwareConfig) -> None:
        super().__init__(config)
        self._asked_at = -ASK_AGAIN_S

    def new_decoder(self) -> Decoder:
        return TextDecoder() if self.config.model == "sf11" else BinaryDecoder()

    def _prompt(self, link: SerialLink) -> None:
        answered = self._last_received_at >= self._asked_at
        if self.config.model == "sf11" and (answered or time.monotonic() > self._asked_at + ASK_AGAIN_S):
            time.sleep(max(self._asked_at + ASK_EVERY_S - time.monotonic(), 0))
            self._asked_at = time.monotonic()
            link.write(b"d")
