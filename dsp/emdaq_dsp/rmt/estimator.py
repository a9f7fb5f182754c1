"""What the processor needs of each kind of source."""

from typing import Protocol

from emdaq_dsp.rmt.results import Estimate, Spectrum
from emdaq_dsp.stream import Block


class Estimator(Protocol):
    """The interface of an estimator, which computes one sounding from blocks of samples.

    Serves one sounding. Built from the settings and the stream's format; its memory is bounded.
    """

    def feed(self, block: Block) -> None:
        """A gap, a NaN or a clipped sample costs only the windows that it touches."""

    def estimate(self) -> Estimate:
        """From all that was fed, however it was cut into blocks. Changes nothing."""

    def spectrum(self) -> Spectrum | None: ...
