"""Blocks and events as bytes; docs/recording-format.md gives the layout."""

import functools
import json
import math
import struct

import numpy as np

from emdaq_dsp.stream import Block, Event, StreamFormat

# First index, frames, channels, numpy's code for the sample type.
_BLOCK_HEAD = struct.Struct("<QIH2s")


def encode_block(block: Block) -> tuple[bytes, memoryview]:
    """In two parts, so that the samples need not be copied."""
    samples = np.ascontiguousarray(block.samples, block.samples.dtype.newbyteorder("<"))
    head = _BLOCK_HEAD.pack(block.start, *samples.shape, samples.dtype.str[1:].encode())
    # The format goes with every block, so that a damaged chunk costs no other its scale.
    return head + _encode_format(block.format), samples.reshape(-1).view(np.uint8).data


def decode_block(data: bytes) -> Block:
    start, frames, channels, code = _BLOCK_HEAD.unpack_from(data)
    samples_at = _BLOCK_HEAD.size + 8 * (1 + 3 * channels)
    samples = np.frombuffer(data, f"<{code.decode()}", frames * channels, samples_at)
    return Block(
        start, samples.reshape(frames, channels), _decode_format(data[_BLOCK_HEAD.size : samples_at])
    )


@functools.lru_cache
def _encode_format(stream: StreamFormat) -> bytes:
    full_scale = (math.nan if value is None else value for value in stream.full_scale)
    return np.array([stream.rate_hz, *stream.scale, *full_scale, *stream.delay_s], "<f8").tobytes()


@functools.lru_cache
def _decode_format(data: bytes) -> StreamFormat:
    numbers = np.frombuffer(data, "<f8")
    scale, full_scale, delay_s = numbers[1:].reshape(3, len(numbers) // 3).tolist()
    known = tuple(None if math.isnan(value) else value for value in full_scale)
    return StreamFormat(float(numbers[0]), tuple(scale), known, tuple(delay_s))


def encode_event(event: Event) -> bytes:
    return json.dumps(
        {"kind": event.kind, "index": event.index, "data": event.data}, allow_nan=False
    ).encode()


def decode_event(data: bytes) -> Event:
    return Event(**json.loads(data))
