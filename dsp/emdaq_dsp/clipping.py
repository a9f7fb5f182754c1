"""How near samples come to the end of a digitiser's range, and which reach it."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emdaq_dsp.stream import Block, Floats, StreamFormat

# Full scale is itself a product with the scale, so it may be a rounding error above the last code.
_ROUNDING = 1e-12
_ROW_FRAMES = 256


def peaks(samples: NDArray[Any]) -> Floats:
    """Each channel's largest magnitude; NaN where it has none."""
    # Reducing rows of many frames is far quicker than reducing a few columns.
    channels, whole = samples.shape[1], len(samples) // _ROW_FRAMES * _ROW_FRAMES
    parts = [samples[:whole].reshape(-1, _ROW_FRAMES * channels), samples[whole:]]
    extremes = [pick.reduce(part) for part in parts if len(part) for pick in (np.fmax, np.fmin)]
    tops: Floats = np.fmax.reduce(np.abs(np.concatenate(extremes), dtype=float).reshape(-1, channels))
    return tops


def clipped_samples(block: Block) -> NDArray[np.bool_] | None:
    """A mask in the shape of the samples, or None in the usual case that nothing is clipped."""
    limits, lowest = _limits(block.format)
    samples = block.samples
    if not samples.size or max(float(samples.max()), -float(samples.min())) < lowest:
        return None
    clipped = ((samples >= limits) | (samples <= -limits)) & np.isfinite(limits)
    return clipped if clipped.any() else None


@functools.lru_cache
def _limits(stream: StreamFormat) -> tuple[Floats, float]:
    """In stored numbers: each channel's, and the lowest."""
    full_scale = [np.inf if value is None else value for value in stream.full_scale]
    limits = np.abs(np.divide(full_scale, stream.scale)) * (1 - _ROUNDING)
    return limits, float(limits.min())
