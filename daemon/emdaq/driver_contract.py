"""Holds a digitiser's driver, which may be anyone's, to what the recording needs of it."""

import numpy as np

from emdaq_drivers.roles import DeviceError, Digitiser
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Block, StreamFormat

SAMPLE_TYPES = ("int16", "int32", "float32", "float64")


class DriverFault(InputError):
    """No new try can mend it, unlike a DeviceError."""

    def __init__(self, driver: object, what: str) -> None:
        super().__init__(f"the driver {type(driver).__name__} is at fault: {what}; tell its author")


def start_stream(digitiser: Digitiser) -> StreamFormat:
    stream = digitiser.start()
    if not isinstance(stream, StreamFormat):
        raise DriverFault(digitiser, "start must return a StreamFormat")
    return stream


def read_block(digitiser: Digitiser, stream: StreamFormat, last_end: int = 0) -> Block | None:
    """With samples of its own, so that a driver that fills one buffer again cannot change the recording."""
    block = digitiser.read()
    if block is None:
        return None
    if not isinstance(block, Block) or not isinstance(block.samples, np.ndarray):
        raise DriverFault(digitiser, "read must return a Block that holds a NumPy array, or None")
    samples, own, channels = block.samples, block.format, stream.channel_count
    if samples.shape[1:] != (channels,):
        raise DriverFault(digitiser, f"samples must have the shape (frames, {channels}), not {samples.shape}")
    if samples.dtype.name not in SAMPLE_TYPES:
        raise DriverFault(digitiser, f"samples must be {', '.join(SAMPLE_TYPES)}, not {samples.dtype}")
    if own is not stream and not _same_stream(own, stream):
        raise DriverFault(digitiser, "a block's format may differ from the stream's only in its scales")
    if not isinstance(block.start, int | np.integer):
        raise DriverFault(digitiser, f"a block's start must be a whole number, not {block.start!r}")
    if block.start < last_end:
        raise DeviceError("its sample index ran backwards")
    return Block(int(block.start), samples.astype(samples.dtype.name, order="C"), own)


def _same_stream(own: object, stream: StreamFormat) -> bool:
    return (
        isinstance(own, StreamFormat)
        and (own.rate_hz, own.delay_s) == (stream.rate_hz, stream.delay_s)
        and len(own.scale) == len(own.full_scale) == stream.channel_count
    )
