"""What flows from an instrument to a processor. Time is a sample index; index 0 starts the stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


@dataclass(frozen=True)
class StreamFormat:
    """How to read a block's numbers. Each tuple has one entry per channel.

    Within a stream only `scale` and `full_scale` may change, when a gain is switched.
    """

    rate_hz: float
    scale: tuple[float, ...]
    """Value per stored number: volts from a digitiser, fractions of full scale from PCM."""
    full_scale: tuple[float | None, ...]
    """The magnitude, as a value, at and above which a sample is clipped; None where unknown."""
    delay_s: tuple[float, ...]
    """Sample n of a channel was taken at n / rate_hz + delay_s. Processors must correct for it."""

    @classmethod
    def uniform(
        cls, rate_hz: float, channel_count: int, scale: float = 1.0, full_scale: float | None = None
    ) -> "StreamFormat":
        """Channels that are alike and sampled together."""
        return cls(rate_hz, (scale,) * channel_count, (full_scale,) * channel_count, (0.0,) * channel_count)

    @property
    def channel_count(self) -> int:
        return len(self.scale)


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples as the instrument gave them. A start beyond the last block's end is a gap."""

    start: int
    samples: NDArray[Any]
    """Shape (frames, channels); int16, int32, float32 or float64. Never changed once handed on."""
    format: StreamFormat

    @property
    def end(self) -> int:
        """Index of the sample after the last."""
        return self.start + len(self.samples)

    def values(self) -> Floats:
        values: Floats = self.samples * np.array(self.format.scale)
        return values


def continues(block: Block, last: Block) -> bool:
    """With no gap, and in the same format."""
    return (block.start, block.format, block.samples.dtype) == (last.end, last.format, last.samples.dtype)


def joined(blocks: Sequence[Block]) -> Block:
    """One block of several that continue each other."""
    if len(blocks) == 1:
        return blocks[0]
    return Block(blocks[0].start, np.concatenate([block.samples for block in blocks]), blocks[0].format)


@dataclass(frozen=True)
class Event:
    """Something that happened at a sample index: a switching step, an operator's mark, a sensor's value.

    Events are recorded among the blocks and replayed in the same order. A processor ignores unknown kinds.
    """

    kind: str
    index: int
    data: Mapping[str, Any] = field(default_factory=dict)
    """Plain JSON values."""
