"""Bytes to frames and frames to values. No I/O."""

import functools
import json
import math
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.stream import Block, Event, StreamFormat

SYNC = b"\xa5EMQ"
VERSION = 1
HEADER = struct.Struct("<4sBBHI")  # sync, version, type, payload length, boot id
CRC = struct.Struct("<I")
PAYLOAD_AT = HEADER.size + CRC.size

SAMPLES_HEADER = struct.Struct("<QdHBB")  # index, rate, status, encoding, channels
CHANNEL = struct.Struct("<fff")  # scale, clip level, delay
SAMPLE_BYTES = {1: 2, 2: 3, 3: 4, 4: 4}
SAMPLE_TYPES = {1: "<i2", 3: "<i4", 4: "<f4"}
STATUS_INVALID = 0x0001


class FrameType(IntEnum):
    """The type code of a frame."""

    COMMAND = 1
    REPLY = 2
    SAMPLES = 3
    EVENT = 4
    TAKEN = 5


class ProtocolError(ValueError):
    """A frame arrived intact but breaks the protocol, so the firmware is at fault and not the line."""


@dataclass(frozen=True)
class Frame:
    """One frame that passed its checksum."""

    version: int
    type: int
    boot_id: int
    payload: bytes


@dataclass(frozen=True)
class Reply:
    """A device's answer to one command: its values, or the reason for a refusal."""

    sequence: int
    result: dict[str, Any]
    refusal: str | None


def encode_frame(frame_type: FrameType, payload: bytes) -> bytes:
    header = HEADER.pack(SYNC, VERSION, frame_type, len(payload), 0)
    return header + CRC.pack(zlib.crc32(header)) + payload + CRC.pack(zlib.crc32(payload))


def encode_command(sequence: int, name: str, arguments: dict[str, Any]) -> bytes:
    message = {"seq": sequence, "command": name, "args": arguments}
    text = json.dumps(message, separators=(",", ":"), allow_nan=False)
    return encode_frame(FrameType.COMMAND, text.encode())


def encode_taken(index: int) -> bytes:
    return encode_frame(FrameType.TAKEN, index.to_bytes(8, "little"))


class FrameDecoder:
    """Finds the intact frames in a byte stream, however it is cut. Holds back less than one frame."""

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self._rest = b""

    def feed(self, data: bytes) -> list[Frame]:
        frames, self._rest, skipped = _split(self._rest + data)
        self.skipped_bytes += skipped
        return frames

    def line_idle(self) -> list[Frame]:
        """Stop waiting for the rest of a frame if whole frames have come behind it: it was cut off."""
        start = 0
        while (start := self._rest.find(SYNC, start + 1)) > 0:
            frames, rest, skipped = _split(self._rest[start:])
            if frames:
                self._rest = rest
                self.skipped_bytes += start + skipped
                return frames + self.line_idle()
        return []


def _split(data: bytes) -> tuple[list[Frame], bytes, int]:
    """The frames, the tail that may begin another, and the count of bytes that were neither."""
    frames = []
    position = framed = 0
    while (start := data.find(SYNC, position)) >= 0 and len(data) - start >= PAYLOAD_AT:
        position = start + 1  # a damaged frame's length is not trusted, so the search resumes inside it
        if zlib.crc32(data[start : start + HEADER.size]) != CRC.unpack_from(data, start + HEADER.size)[0]:
            continue
        _, version, frame_type, length, boot_id = HEADER.unpack_from(data, start)
        crc_at = start + PAYLOAD_AT + length
        if len(data) < crc_at + CRC.size:
            break
        payload = data[start + PAYLOAD_AT : crc_at]
        if zlib.crc32(payload) == CRC.unpack_from(data, crc_at)[0]:
            frames.append(Frame(version, frame_type, boot_id, payload))
            position = crc_at + CRC.size
            framed += position - start
    if start < 0:
        start = max(position, len(data) - len(SYNC) + 1)
    return frames, data[start:], start - framed


def decode_reply(payload: bytes) -> Reply:
    match _json(payload):
        case {"seq": int(sequence), "refused": str(reason)}:
            return Reply(sequence, {}, reason)
        case {"seq": int(sequence), "ok": dict(result)}:
            return Reply(sequence, result, None)
    raise ProtocolError(f"a reply needs 'seq' and either 'ok' or 'refused', unlike {payload[:80]!r}")


def decode_event(payload: bytes) -> Event:
    match _json(payload):
        case {"event": str(kind), "index": int(index), "data": dict(data)}:
            return Event(kind, index, data)
    raise ProtocolError(f"an event needs 'event', 'index' and 'data', unlike {payload[:80]!r}")


def _json(payload: bytes) -> object:
    def finite(text: str) -> float:
        if not math.isfinite(number := float(text)):
            raise ValueError(text)
        return number

    try:
        return json.loads(payload.decode(), parse_float=finite, parse_constant=finite)
    except (ValueError, RecursionError) as error:
        raise ProtocolError(f"{payload[:80]!r} is not strict JSON") from error


def decode_samples(payload: bytes) -> Block | None:
    """None if the frame holds no usable samples, which leaves a gap."""
    if len(payload) < SAMPLES_HEADER.size:
        raise ProtocolError(f"a samples frame has only {len(payload)} bytes")
    index, rate_hz, status, encoding, channel_count = SAMPLES_HEADER.unpack_from(payload)
    if encoding not in SAMPLE_BYTES:
        raise ProtocolError(f"sample encoding {encoding} is unknown")
    samples_at = SAMPLES_HEADER.size + channel_count * CHANNEL.size
    size = len(payload) - samples_at
    if not channel_count or size < 0 or size % (channel_count * SAMPLE_BYTES[encoding]):
        raise ProtocolError(f"{len(payload)} bytes do not make whole scans of {channel_count} channel(s)")
    stream_format = _stream_format(rate_hz, payload[SAMPLES_HEADER.size : samples_at])
    if status & STATUS_INVALID or not size:
        return None
    samples: NDArray[Any]
    if encoding in SAMPLE_TYPES:
        samples = np.frombuffer(payload, SAMPLE_TYPES[encoding], offset=samples_at)
    else:  # Read each packed int24 with the byte before it; shifting that out extends the sign.
        samples = np.ndarray(size // 3, "<i4", payload, samples_at - 1, (3,)) >> 8
    if samples.dtype.kind == "f" and not np.isfinite(samples).all():
        return None
    return Block(index, samples.reshape(-1, channel_count), stream_format)


@functools.lru_cache(maxsize=16)
def _stream_format(rate_hz: float, channels: bytes) -> StreamFormat:
    scales, clips, delays_s = zip(*CHANNEL.iter_unpack(channels), strict=True)
    if not all(map(math.isfinite, (rate_hz, *scales, *clips, *delays_s))):
        raise ProtocolError("a rate, scale, clip level or delay is not a finite number")
    if rate_hz <= 0 or 0 in scales or min(clips) < 0:
        raise ProtocolError(
            f"rate {rate_hz:g} Hz, scales {scales} and clip levels {clips} are not all usable"
        )
    full_scales = tuple(abs(scale) * clip or None for scale, clip in zip(scales, clips, strict=True))
    return StreamFormat(rate_hz, scales, full_scales, delays_s)
