"""The base classes of processor outputs: results, previews and feedback."""

from datetime import datetime
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _nan_for_null(value: Any) -> Any:
    return float("nan") if value is None else value


def _pair_for_complex(value: Any) -> Any:
    return (value.real, value.imag) if isinstance(value, complex) else value


Number = Annotated[float, BeforeValidator(_nan_for_null, json_schema_input_type=float | None)]
"""A float that may be missing: NaN in Python, null in JSON."""

ComplexPair = Annotated[tuple[Number, Number], BeforeValidator(_pair_for_complex)]
"""[re, im]; a Python complex is accepted."""


def absent_when_none() -> Any:
    """The default of an optional field that is left out of the JSON when it has no value."""
    return Field(default=None, exclude_if=lambda value: value is None)


class Message(BaseModel):
    """The base of all messages. It serialises to strict JSON: NaN and infinity become null."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="null", use_attribute_docstrings=True)


class Result(Message):
    """A measurement: stored, then published with QoS 1. Subclasses narrow `type` to a literal."""

    ID_FIELDS: ClassVar[tuple[str, ...]] = ("id", "replaces")
    """The fields that hold an id given by this result's processor."""

    IN_TABLES: ClassVar[bool] = True
    """False for a type that other programs would mistake for a measurement, so that exports leave it out."""

    type: str
    id: str
    """Unique within a data directory. A processor counts from "1"; the daemon puts the run in front."""
    time_s: float | None = absent_when_none()
    """Middle of the measurement, from the start of the recording."""
    replaces: str | None = absent_when_none()
    """The id of the result that this one revises."""
    provisional: bool = Field(default=False, exclude_if=lambda value: not value)
    """A revision will follow. `emdaq process` leaves provisional results out."""
    station: str | None = absent_when_none()
    system: str | None = absent_when_none()
    run: str | None = absent_when_none()
    time_utc: datetime | None = absent_when_none()
    latitude_deg: float | None = absent_when_none()
    """WGS 84, where known."""
    longitude_deg: float | None = absent_when_none()
    elevation_m: float | None = absent_when_none()
    """Of the antenna, above sea level."""

    @property
    def middle_s(self) -> float | None:
        """When it was measured, from the start of the recording.

        Read this and not `time_s`, which a result may redefine: a decay's is its gate times.
        """
        return self.time_s


class Preview(Message):
    """Work in progress: never stored, and dropped under load. Subclasses narrow `kind` to a literal."""

    kind: str


class Feedback(Message):
    """What a processor tells its procedure of the work in progress. Subclasses narrow `kind` to a literal.

    The procedure gets every one. A copy is published as a preview, and only that copy may be dropped.
    """

    kind: str


Output = Result | Preview | Feedback
