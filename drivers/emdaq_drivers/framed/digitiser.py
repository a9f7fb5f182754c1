"""The digitiser role over the framed protocol."""

import contextlib
from collections import deque

from emdaq_drivers.base.silence import READ_WAIT_S, SilenceTimer
from emdaq_drivers.base.waiting_blocks import take_joined
from emdaq_drivers.framed.connection import Connection, ConnectionConfig
from emdaq_drivers.roles import DeviceError, GainControl, Identity
from emdaq_dsp.bounds import Hertz
from emdaq_dsp.stream import Block, StreamFormat

RATE_TOLERANCE = 0.01


class FramedConfig(ConnectionConfig):
    """The settings of a digitiser that uses the framed protocol."""

    rate_hz: Hertz | None = None
    """The rate to ask for; without it, the device's own."""


class FramedDigitiser(GainControl):
    """The driver of a digitiser that uses the framed protocol."""

    Config = FramedConfig
    config: FramedConfig

    def __init__(self, config: FramedConfig) -> None:
        super().__init__(config)
        self._connection: Connection | None = None
        self._stream: _Stream | None = None

    @property
    def connection(self) -> Connection:
        """For the further commands of a device that is more than a digitiser."""
        if self._connection is None:
            raise DeviceError("the framed digitiser is not open")
        return self._connection

    def open(self) -> Identity:
        self.close()
        self._connection = Connection(self.config)
        try:
            return self._connection.greet("digitiser")
        except DeviceError:
            self.close()
            raise

    def close(self) -> None:
        with contextlib.suppress(DeviceError):
            self.stop()  # a device on a serial line cannot tell that we have gone
        if self._connection:
            self._connection.close()
        self._connection = None

    def gains(self) -> tuple[float, ...]:
        match self.connection.greeting.get("gains", []):
            case list(gains) if all(type(gain) in (int, float) and gain > 0 for gain in gains):
                return tuple(sorted(set(map(float, gains))))
        raise DeviceError(f"{self.connection.name} lists gains that are not positive; update its firmware")

    def set_gain(self, channel: int, gain: float) -> None:
        if gain not in (gains := self.gains()):
            offered = ", ".join(f"{step:g}" for step in gains) or "none"
            raise DeviceError(f"{self.connection.name} has no gain of {gain:g}; it has {offered}")
        self.connection.command("gain", {"channel": channel, "gain": float(gain)}, repeatable=True)

    def start(self) -> StreamFormat:
        asked_hz = self.config.rate_hz
        arguments = {"rate_hz": asked_hz} if asked_hz else {}
        result = self.connection.command("start", arguments, starts_stream=True)
        self._stream = _Stream(self.connection, self.config.timeout_s, paced=result.get("paced") is True)
        stream_format = self._stream.await_format()
        if asked_hz and abs(stream_format.rate_hz / asked_hz - 1) > RATE_TOLERANCE:
            self.stop()
            raise DeviceError(
                f"{self.connection.name} samples at {stream_format.rate_hz:g} Hz when asked for "
                f"{asked_hz:g} Hz; set rate_hz to a rate that it has"
            )
        return stream_format

    def read(self) -> Block | None:
        if self._stream is None:
            raise DeviceError("the framed digitiser is not streaming")
        return self._stream.read()

    def now(self) -> int:
        match self.connection.command("now", repeatable=True):
            case {"index": int(index)} if index >= 0:
                return index
        raise DeviceError(f"{self.connection.name} answers 'now' without an index; update its firmware")

    def stop(self) -> None:
        if self._stream:
            self._stream = None
            self.connection.command("stop", repeatable=True)


class _Stream:
    def __init__(self, connection: Connection, timeout_s: float, paced: bool) -> None:
        self._connection = connection
        self.paced = paced
        self._silence = SilenceTimer(connection.name, timeout_s)
        self._blocks: deque[Block] = deque()
        self._last: Block | None = None

    def await_format(self) -> StreamFormat:
        while not self._blocks:
            self._receive()
        return self._blocks[0].format

    def read(self) -> Block | None:
        if not self._blocks:
            self._receive()
        if not self._blocks:
            return None
        block = take_joined(self._blocks)
        self._check_continuity(block)
        if self.paced:
            with contextlib.suppress(DeviceError):  # keep these samples; the next read finds the line dead
                self._connection.report_taken(block.end)
        return block

    def _receive(self) -> None:
        self._blocks.extend(item for item in self._connection.receive(READ_WAIT_S) if isinstance(item, Block))
        if self._blocks:
            self._silence.reset()
        else:
            self._silence.check()

    def _check_continuity(self, block: Block) -> None:
        last = self._last
        if last and block.start < last.end:
            raise DeviceError(
                f"{self._connection.name} went back from sample {last.end} to {block.start}; "
                "check that nothing else has restarted it"
            )
        if last and _fixed_part(block) != _fixed_part(last):
            raise DeviceError(
                f"{self._connection.name} changed its rate, channels, delays or sample type at sample "
                f"{block.start}; update its firmware"
            )
        self._last = block


def _fixed_part(block: Block) -> object:
    return block.format.rate_hz, block.format.delay_s, block.samples.dtype
