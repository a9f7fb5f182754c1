"""The base of serial sensors that send measurements continuously."""

import time
from abc import abstractmethod
from collections import deque
from typing import ClassVar, Protocol

from emdaq_drivers.base.silence import READ_WAIT_S
from emdaq_drivers.roles import DeviceError, Identity, Measurement, Sensor
from emdaq_drivers.transport.links import SerialLink, SerialSettings
from emdaq_dsp.bounds import Baud, TimeoutSeconds


class Decoder(Protocol):
    """The interface of a parser that turns a sensor's bytes into measurements."""

    def feed(self, data: bytes) -> list[Measurement]: ...


class SerialSensorConfig(SerialSettings):
    """The serial port, baud rate and time-out of a sensor."""

    baud: Baud
    timeout_s: TimeoutSeconds = 3.0


class SerialSensor(Sensor):
    """A sensor that sends measurements on a serial line. A subclass supplies the decoder."""

    IDENTITY: ClassVar[Identity]
    config: SerialSensorConfig

    def __init__(self, config: SerialSensorConfig) -> None:
        super().__init__(config)
        self._link: SerialLink | None = None
        self._decoder = self.new_decoder()
        self._waiting: deque[Measurement] = deque()
        self._last_received_at = 0.0
        self._unreadable_bytes = 0

    @abstractmethod
    def new_decoder(self) -> Decoder: ...

    def open(self) -> Identity:
        self.close()
        self._link = SerialLink(self.config.line, self.config.baud, self.config.timeout_s)
        self._decoder, self._last_received_at, self._unreadable_bytes = (
            self.new_decoder(),
            time.monotonic(),
            0,
        )
        try:
            while not self._waiting:  # it has no name to ask for, but its speech shows what it is
                self._listen()
        except DeviceError:
            self.close()
            raise
        return self.IDENTITY

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = None
        self._waiting.clear()

    def read(self) -> Measurement | None:
        if not self._waiting:
            self._listen()
        return self._waiting.popleft() if self._waiting else None

    def _prompt(self, link: SerialLink) -> None:
        """For a sensor that speaks only when it is asked."""

    def _listen(self) -> None:
        if self._link is None:
            raise DeviceError(f"{self.config.line} is not open")
        self._prompt(self._link)
        data = self._link.read_some(READ_WAIT_S)
        self._waiting.extend(self._decoder.feed(data))
        self._unreadable_bytes += len(data)
        if self._waiting:
            self._last_received_at, self._unreadable_bytes = time.monotonic(), 0
        elif time.monotonic() - self._last_received_at > self.config.timeout_s:
            what, cure = (
                ("nothing readable", "baud and output format")
                if self._unreadable_bytes
                else ("nothing", "cable and power")
            )
            raise DeviceError(
                f"{self.config.line} sent {what} for {self.config.timeout_s:g} s; check its {cure}"
            )
