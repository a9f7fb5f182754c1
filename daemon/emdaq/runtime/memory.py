"""Keeps a long-lived daemon's memory flat, and its pauses short."""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
KEPT_BYTES = 32 << 20


def tune_allocator() -> None:
    """glibc gives threads heaps of their own and keeps each at its peak, so every run would add to them."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, 1)
        # Memory that goes back to the kernel after each block costs more to take again than to fill.
        mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, KEPT_BYTES // 4)


def freeze_loaded_objects() -> None:
    """Or each full collection would stop every thread while it walks through all the modules."""
    gc.freeze()
