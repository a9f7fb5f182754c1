"""The one interface between a method's signal processing and its callers."""

from typing import Protocol

from emdaq_dsp.messages import Output
from emdaq_dsp.stream import Block, Event


class Processor(Protocol):
    """The interface of a method's signal processing: blocks and events in, outputs out.

    Serves live data, files and reprocessing alike. Built from the method's settings and a StreamFormat.

    Memory is bounded, and results do not depend on where blocks are cut. Settings that do not suit the
    stream raise InputError when the processor is built.
    """

    def feed(self, block: Block) -> list[Output]: ...

    def mark(self, event: Event) -> list[Output]: ...

    def finish(self) -> list[Output]:
        """Give out whatever the end of the stream completes."""
