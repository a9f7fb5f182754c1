"""A Geometrics caesium magnetometer's counter (CM-201, CM-221), in its default text format."""

import re

from emdaq_drivers.base.serial_sensor import SerialSensor, SerialSensorConfig
from emdaq_drivers.roles import Identity, Measurement
from emdaq_dsp.bounds import Baud

VOLTS_PER_COUNT = 5 / 9999
MIN_FIELD_NT = 10_000.0
"""Under half the weakest field on earth: any less comes from a sensor that is not locked."""
MAX_RECORD_BYTES = 100

_RECORD = re.compile(rb"\$([ 1][0-9]{5}\.[0-9]{3})((?:,[0-9]{4}){0,17})\r")  # within MAX_RECORD_BYTES


class CounterDecoder:
    """Decodes a counter's text into magnetic fields. It skips echoes and damaged records."""

    def __init__(self) -> None:
        self._tail = b""

    def feed(self, data: bytes) -> list[Measurement]:
        data = self._tail + data
        self._tail = data[data.rfind(b"\r") + 1 :][-MAX_RECORD_BYTES:]
        return [_magnetic(float(field), counts.split(b",")[1:]) for field, counts in _RECORD.findall(data)]


def _magnetic(field_nt: float, counts: list[bytes]) -> Measurement:
    values: dict[str, float | None] = {"field_nt": field_nt if field_nt >= MIN_FIELD_NT else None}
    if counts:
        values["signal_v"] = round(int(counts[0]) * VOLTS_PER_COUNT, 4)
    values |= {f"analogue_{number}_counts": int(count) for number, count in enumerate(counts[1:], 1)}
    return Measurement("magnetic", values)


class GeometricsConfig(SerialSensorConfig):
    """The serial settings of a Geometrics counter."""

    baud: Baud = 9600


class GeometricsCounter(SerialSensor):
    """The driver of a Geometrics caesium magnetometer's counter."""

    Config = GeometricsConfig
    IDENTITY = Identity("Geometrics", "caesium counter")

    def new_decoder(self) -> CounterDecoder:
        return CounterDecoder()
