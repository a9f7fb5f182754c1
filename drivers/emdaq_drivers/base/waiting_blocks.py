"""Blocks that a driver has received and not yet handed on."""

from collections import deque

from emdaq_dsp.stream import Block, continues, joined

MAX_WAITING_BYTES = 1 << 27
MAX_JOINED_BYTES = 1 << 20


def take_joined(blocks: deque[Block]) -> Block:
    """The first, with those that continue it: every block has a fixed cost further on."""
    run = [blocks.popleft()]
    size = run[0].samples.nbytes
    while blocks and size < MAX_JOINED_BYTES and continues(blocks[0], run[-1]):
        run.append(blocks.popleft())
        size += run[-1].samples.nbytes
    return joined(run)
