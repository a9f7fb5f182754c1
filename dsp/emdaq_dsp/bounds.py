"""Types for settings, with bounds that lie far outside real use.

They keep a mistyped exponent or a damaged file from overflowing the arithmetic or exhausting the memory.
"""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field

MAX_SECONDS = 1e10
"""Large enough for a time that is counted from 1970."""
MAX_HERTZ = 1e11
MAX_METRES = 1e8
"""Large enough for a map coordinate with its zone number in front."""
MAX_FACTOR = 1e30
MAX_COUNT = 10**9
MAX_CHARACTERS = 4096
MAX_ENTRIES = 1000
MAX_ROWS = 100_000


def _refuse_tiny(number: float) -> float:
    if 0 < abs(number) < 1e-30:
        raise ValueError(f"{number:g} is nearer to 0 than 1e-30; check the number and its unit")
    return number


_NOT_TINY = AfterValidator(_refuse_tiny)

Seconds = Annotated[float, Field(ge=1e-12, le=MAX_SECONDS)]
SecondsOrZero = Annotated[float, Field(ge=0, le=MAX_SECONDS), _NOT_TINY]
SignedSeconds = Annotated[float, Field(ge=-MAX_SECONDS, le=MAX_SECONDS), _NOT_TINY]
TimeoutSeconds = Annotated[float, Field(ge=1e-6, le=1e6)]
Hertz = Annotated[float, Field(ge=1e-9, le=MAX_HERTZ)]
HertzOrZero = Annotated[float, Field(ge=0, le=MAX_HERTZ), _NOT_TINY]
Metres = Annotated[float, Field(ge=1e-6, le=MAX_METRES)]
MetresOrZero = Annotated[float, Field(ge=0, le=MAX_METRES), _NOT_TINY]
SignedMetres = Annotated[float, Field(ge=-MAX_METRES, le=MAX_METRES), _NOT_TINY]
SquareMetres = Annotated[float, Field(ge=1e-9, le=1e12)]
Amperes = Annotated[float, Field(ge=1e-15, le=1e6)]
Volts = Annotated[float, Field(ge=1e-9, le=1e7)]
Degrees = Annotated[float, Field(ge=-1e6, le=1e6)]
"""An unwrapped phase can make many turns."""
Ppm = Annotated[float, Field(ge=1e-9, le=1e9)]
Percent = Annotated[float, Field(ge=1e-12, le=1e6)]
Duty = Annotated[float, Field(ge=1e-6, le=1)]
Fraction = Annotated[float, Field(ge=0, le=1), _NOT_TINY]
Gain = Annotated[float, Field(ge=1e-9, le=1e9)]
Magnitude = Annotated[float, Field(ge=1e-30, le=MAX_FACTOR)]
"""A positive number that has no type of its own."""
SignedMagnitude = Annotated[float, Field(ge=-MAX_FACTOR, le=MAX_FACTOR), _NOT_TINY]

Count = Annotated[int, Field(ge=1, le=MAX_COUNT)]
CountOrZero = Annotated[int, Field(ge=0, le=MAX_COUNT)]
Baud = Annotated[int, Field(ge=1, le=MAX_COUNT)]
Port = Annotated[int, Field(ge=1, le=65535)]

Text = Annotated[str, Field(max_length=MAX_CHARACTERS)]
NonEmptyText = Annotated[str, Field(min_length=1, max_length=MAX_CHARACTERS)]

_Collection = TypeVar("_Collection")
Entries = Annotated[_Collection, Field(max_length=MAX_ENTRIES)]
"""A list or table that a person writes, as in `Entries[list[Text]]`."""
Rows = Annotated[_Collection, Field(max_length=MAX_ROWS)]
"""A list that may come from a file or a program."""
OpenTable = Entries[dict[Text, Any]]
"""A table whose values another model checks."""
