"""How a survey procedure tells the processor what the samples mean."""

import json
from typing import Literal, Self

from pydantic import model_validator

from emdaq_dsp.bounds import MetresOrZero, SignedMetres
from emdaq_dsp.mmr.results import MmrReading
from emdaq_dsp.settings import Settings
from emdaq_dsp.stream import Event

Polarity = Literal["normal", "reverse"]

STEP = "mmr.step"
CLOSE = "mmr.close"
DISCARD = "mmr.discard"
OPEN_CIRCUIT = "mmr.open_circuit"
BASELINE = "mmr.baseline"


class Setup(Settings):
    """Where the electrodes and the sensor string are. At normal polarity, current enters the ground at A."""

    a_depth_m: MetresOrZero
    b_depth_m: MetresOrZero
    sensor_depth_m: MetresOrZero
    a_x_m: SignedMetres = 0.0
    a_y_m: SignedMetres = 0.0
    b_x_m: SignedMetres = 0.0
    b_y_m: SignedMetres = 0.0

    @property
    def a_m(self) -> tuple[float, float, float]:
        return (self.a_x_m, self.a_y_m, self.a_depth_m)

    @property
    def b_m(self) -> tuple[float, float, float]:
        return (self.b_x_m, self.b_y_m, self.b_depth_m)

    @model_validator(mode="after")
    def _check_electrodes_differ(self) -> Self:
        if self.a_m == self.b_m:
            raise ValueError(
                f"electrodes A and B are both at {self.a_depth_m:g} m in the same borehole; "
                "correct a depth, or give b_x_m if B is elsewhere"
            )
        return self


def step_event(setup: Setup, polarity: Polarity, start: int, end: int) -> Event:
    """Samples [start, end) are steady with this setup. Mark it before sample `start` is fed."""
    return Event(STEP, start, {"setup": setup.model_dump(), "polarity": polarity, "end": end})


def close_event(index: int, repeat: bool = False) -> Event:
    """The steps since the last close are one reading. A repeat replaces the last reading of its setup."""
    return Event(CLOSE, index, {"repeat": repeat})


def discard_event(index: int) -> Event:
    """Forget the steps since the last close."""
    return Event(DISCARD, index)


def open_circuit_event(index: int) -> Event:
    """The step under way ends here, as no current flows."""
    return Event(OPEN_CIRCUIT, index)


def baseline_event(index: int, run_name: str, readings: list[MmrReading]) -> Event:
    """Compare later readings with these. Of several at the same positions, the last counts."""
    plain = [json.loads(reading.model_dump_json()) for reading in readings]
    return Event(BASELINE, index, {"run": run_name, "readings": plain})
