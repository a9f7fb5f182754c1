"""The crew's field notes, which are kept among a run's results."""

from typing import Literal

from emdaq_dsp.messages import Output, Result
from emdaq_dsp.processor import Processor
from emdaq_dsp.stream import Block, Event

NOTE = "mark.note"


class Note(Result):
    """What the crew wrote down during a run."""

    IN_TABLES = False

    type: Literal["note"] = "note"
    text: str


class Noted:
    """Wraps any processor, and turns each note's event into a result."""

    def __init__(self, processor: Processor, rate_hz: float) -> None:
        self._processor = processor
        self._rate_hz = rate_hz
        self._count = 0

    def feed(self, block: Block) -> list[Output]:
        return self._processor.feed(block)

    def mark(self, event: Event) -> list[Output]:
        if event.kind != NOTE:
            return self._processor.mark(event)
        self._count += 1
        return [Note(id=f"note-{self._count}", time_s=event.index / self._rate_hz, text=event.data["text"])]

    def finish(self) -> list[Output]:
        return self._processor.finish()
