"""What the console and the report need to know of a method, which they never import."""

from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel


class Series(BaseModel, frozen=True):
    """Results that come too often to keep them all, so that one is kept for each step in time."""

    per: str | None = None
    """The field that tells apart results of the same time."""
    dropped: tuple[str, ...] = ()
    """Fields that are not drawn."""
    extremes: Mapping[str, str] = {}
    """For a field, another that gets its lowest and highest value in the step."""
    collected: Mapping[str, str] = {}
    """For a field, another that gets all its values in the step."""


class View(BaseModel, frozen=True):
    """A method's part of the console."""

    script: Path | None = None
    """Without one, results are shown as a table."""
    series: Mapping[str, Series] = {}
    """By type of result. `<method>.model` stands for the method's models."""
    large: tuple[str, ...] = ()
    """Types of result of which only a few hundred are kept."""
    sites: bool = False
    """Whether the crew is offered a name for the next site."""
    marks: bool = False
    """Whether the crew is offered the marks `flight`, `line` and `fiducial`."""


Views = Mapping[str, View]
"""By method."""
