"""Interleaved little-endian PCM, cut anywhere, to blocks. No I/O."""

import struct
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emdaq_drivers.digitisers.sound_file import pcm_format
from emdaq_drivers.roles import DeviceError
from emdaq_dsp.stream import Block, StreamFormat

Encoding = Literal["uint8", "int8", "int16", "int24", "int32", "float32"]

SAMPLE_BYTES = {"uint8": 1, "int8": 1, "int16": 2, "int24": 3, "int32": 4, "float32": 4}
WAV_ENCODINGS = {(1, 8): "uint8", (1, 16): "int16", (1, 24): "int24", (1, 32): "int32", (3, 32): "float32"}
WAV_EXTENSIBLE = 0xFFFE
MAX_WAV_HEADER_BYTES = 1 << 16


class Layout(NamedTuple):
    """The sample format of a PCM stream."""

    encoding: str
    channels: int
    rate_hz: float

    def __str__(self) -> str:
        return f"{self.channels} channel(s) of {self.encoding} at {self.rate_hz:.10g} Hz"


def stream_format(layout: Layout, full_scale_v: float | None) -> StreamFormat:
    if layout.encoding == "float32":
        return StreamFormat.uniform(layout.rate_hz, layout.channels, full_scale_v or 1.0, full_scale_v)
    bits = min(8 * SAMPLE_BYTES[layout.encoding], 24)  # 32 bits mostly hold a 24-bit converter's samples
    dtype = "int32" if bits > 16 else "int16"
    return pcm_format(layout.rate_hz, layout.channels, dtype, bits, full_scale_v or 1.0)


class PcmDecoder:
    """Decodes PCM bytes into blocks.

    Skips `header_bytes`, and then a WAV header if there is one, which must agree with the layout.
    """

    def __init__(self, name: str, layout: Layout, full_scale_v: float | None, header_bytes: int) -> None:
        self.format = stream_format(layout, full_scale_v)
        self._name = name
        self._layout = layout
        self._header_bytes: int | None = header_bytes
        self._rest = b""
        self._end = 0

    def feed(self, data: bytes) -> Block | None:
        data = self._rest = self._rest + data
        if self._header_bytes is not None:
            if (samples_at := self._find_samples(data, self._header_bytes)) is None:
                return None
            data, self._header_bytes = data[samples_at:], None
        whole = len(data) - len(data) % (self._layout.channels * SAMPLE_BYTES[self._layout.encoding])
        self._rest = data[whole:]
        if not whole:
            return None
        samples = _unpack(data[:whole], self._layout.encoding).reshape(-1, self._layout.channels)
        if samples.dtype.kind == "f" and not np.isfinite(samples).all():
            frame, channel = np.argwhere(~np.isfinite(samples))[0]
            raise DeviceError(
                f"{self._name}: sample {self._end + frame} of channel {channel} is not a number; "
                "check encoding and header_bytes"
            )
        block = Block(self._end, samples, self.format)
        self._end = block.end
        return block

    def _find_samples(self, data: bytes, at: int) -> int | None:
        """None while more bytes are needed to tell."""
        if len(data) < at + 12:
            return None
        if (data[at : at + 4], data[at + 8 : at + 12]) != (b"RIFF", b"WAVE"):
            return at
        limit = at + MAX_WAV_HEADER_BYTES
        at += 12
        while at + 8 <= len(data):
            kind, size = struct.unpack_from("<4sI", data, at)
            at += 8
            if kind == b"data":
                return at
            if at + size > limit:
                raise DeviceError(
                    f"{self._name} sends a WAV header that does not end; have it send raw samples"
                )
            if kind == b"fmt " and at + size <= len(data):
                self._check_wav_format(data[at : at + size].ljust(26, b"\0"))
            at += size + size % 2
        return None

    def _check_wav_format(self, chunk: bytes) -> None:
        code, channels, rate_hz, bits, extended_code = struct.unpack_from("<HHI6xH8xH", chunk)
        code = extended_code if code == WAV_EXTENSIBLE else code
        stated = Layout(WAV_ENCODINGS.get((code, bits), f"WAV type {code} in {bits} bits"), channels, rate_hz)
        # A WAV header holds whole hertz, and the setting may be a calibrated rate.
        if stated[:2] != self._layout[:2] or abs(rate_hz / self._layout.rate_hz - 1) > 1e-3:
            raise DeviceError(f"{self._name} sends {stated}, not {self._layout}; make the settings agree")


def _unpack(data: bytes, encoding: str) -> NDArray[Any]:
    """Integers come out left-justified in 16 or 32 bits."""
    if encoding == "int24":  # read each with the byte before it, and blank that
        return np.ndarray(len(data) // 3, "<i4", b"\0" + data, 0, (3,)) & -256
    samples = np.frombuffer(data, np.dtype(encoding).newbyteorder("<"))
    if samples.itemsize == 1:
        return (samples.astype(np.int16) - (128 if encoding == "uint8" else 0)) << 8
    return samples
