"""A front end that speaks our framed protocol, written from docs/framed-protocol.md."""

import asyncio
import struct
from collections import deque

import numpy as np

from emdaq_simulators.devices.base.sampling import SimulatedDigitiser, pack, quantise
from emdaq_simulators.devices.framed.device import (
    SAMPLES,
    FramedDevice,
    Message,
    Refusal,
    Transport,
    require_arguments,
)
from emdaq_simulators.world import Signal, World

ENCODING_BY_BITS = {16: 1, 24: 2, 32: 3}
MAX_PAYLOAD_BYTES = 65535


class SimulatedFramed(SimulatedDigitiser, FramedDevice):
    """A simulated digitiser that uses the framed protocol.

    An ideal converter: it rounds and clips, and all noise is the signal's.

    A subclass that is more than a digitiser adds to `commands` and `roles`, and calls `send_event`.
    """

    def __init__(
        self,
        world: World,
        signal: Signal,
        *,
        rate_hz: float,
        bits: int = 24,
        range_v: float = 10.0,
        gains: tuple[float, ...] = (),
        transport: Transport = "tcp",
    ) -> None:
        """`range_v` is at a gain of 1. Every channel begins at the lowest of `gains`."""
        if bits not in ENCODING_BY_BITS:
            raise ValueError(f"bits = {bits} has no encoding; choose 16, 24 or 32")
        super().__init__(world, signal, rate_hz)
        self.model, self.transport = f"simulated {bits}-bit front end", transport
        self.ranges_v = [range_v / min(gains, default=1)] * signal.channel_count
        """Each channel's, at the terminals, for the next sample to be sent."""
        self.roles.append("digitiser")
        self.commands |= {"start": self._start, "stop": self._stop, "now": self._now}
        if gains:
            self.commands["gain"] = self._gain
        self._gains = gains
        self._range_v = range_v
        self._switches: deque[tuple[int, int, float]] = deque()  # first index, channel, range
        self._bits = bits
        self._frames_to_damage = 0
        self._listener: asyncio.StreamWriter | None = None
        self._untaken: deque[int] = deque()

    async def start(self) -> dict[str, object]:
        return {"driver": "framed", "rate_hz": self.rate_hz, **await self.listen()}

    def damage_next_frame(self) -> None:
        """Flip one bit of the next frame of samples on its way."""
        self._frames_to_damage += 1

    async def reboot(self) -> None:
        self._end_stream()
        await super().reboot()

    def _event_index(self) -> int:
        return self._index_now() if self.streaming else 0

    def _taken(self, line: asyncio.StreamWriter, index: int) -> None:
        while line is self._listener and self._untaken and self._untaken[0] < index:
            self._untaken.popleft()

    def _line_closed(self, line: asyncio.StreamWriter) -> None:
        super()._line_closed(line)
        if line is self._listener:
            self._end_stream()

    def _hello(self, arguments: Message) -> Message:
        return super()._hello(arguments) | ({"gains": self._gains} if self._gains else {})

    def _gain(self, arguments: Message) -> Message:
        require_arguments(arguments, "channel", "gain")
        channel, gain = arguments["channel"], arguments["gain"]
        if not isinstance(channel, int) or not 0 <= channel < self.signal.channel_count:
            raise Refusal(f"there is no channel {channel}")
        if gain not in self._gains:
            raise Refusal(f"there is no gain of {gain}")
        self._switches.append((self._event_index(), channel, self._range_v / gain))
        return {}

    def _start(self, arguments: Message) -> Message:
        if unknown := arguments.keys() - {"rate_hz"}:
            raise Refusal(f"unknown argument {min(unknown)}")
        asked_hz = arguments.get("rate_hz", self.rate_hz)
        if not isinstance(asked_hz, int | float) or abs(asked_hz / self.rate_hz - 1) > 0.01:
            raise Refusal(f"the only rate is {self.rate_hz:g} Hz")
        self._listener = self._asker
        self._untaken.clear()
        self._switches = deque((0, channel, range_v) for _, channel, range_v in self._switches)
        self._begin_stream()
        return {"paced": True}

    def _stop(self, arguments: Message) -> Message:
        self._end_stream()
        return {}

    def _now(self, arguments: Message) -> Message:
        if not self.streaming:
            raise Refusal("not streaming")
        return {"index": self._index_now()}

    def _oldest_untaken(self) -> int | None:
        return self._untaken[0] if self._untaken else None

    def _send(self, start: int, count: int) -> None:
        """Samples that were taken before a gain was switched keep the old one, however late they go."""
        end = start + count
        while self._switches and self._switches[0][0] < end:
            index, channel, range_v = self._switches.popleft()
            if index > start:
                self._convert(start, index - start)
                start = index
            self.ranges_v[channel] = range_v
        self._convert(start, end - start)

    def _convert(self, start: int, count: int) -> None:
        channel_count, width, top = self.signal.channel_count, self._bits // 8, 2 ** (self._bits - 1)
        scales = (np.array(self.ranges_v) / top).astype(np.float32)  # as the host will see them
        volts = self.signal.volts(self._time_s(start), count, self.rate_hz)
        packed = pack(quantise(volts / scales, -top, top - 1), width)
        clip = top - max(1, top >> 24)  # the highest float32 that is not above the rail
        channels = b"".join(struct.pack("<fff", scale, clip, 0) for scale in scales)
        per_frame = (MAX_PAYLOAD_BYTES - 20 - len(channels)) // (width * channel_count)
        for first in range(0, count, per_frame):
            encoding = ENCODING_BY_BITS[self._bits]
            header = struct.pack("<QdHBB", start + first, self.rate_hz, 0, encoding, channel_count)
            frame = self._frame(SAMPLES, header + channels + packed[first : first + per_frame].tobytes())
            if self._frames_to_damage:
                self._frames_to_damage -= 1
                frame[len(frame) // 2] ^= 0x10
            else:
                self._untaken.append(start + first)
            self._write(self._listener, frame)
