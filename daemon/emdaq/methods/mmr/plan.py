"""Which electrodes an MMR survey uses at which sensor depth: from the geometry, or from a CSV."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from emdaq.formats.tables import read_table
from emdaq.formats.toml import validated
from emdaq_drivers.roles import RelativePath
from emdaq_dsp.bounds import Count, Entries, Metres, MetresOrZero, SignedMetres
from emdaq_dsp.errors import InputError
from emdaq_dsp.mmr.events import Setup
from emdaq_dsp.settings import Settings

SAME_DEPTH_M = 0.005
MAX_DEPTHS = 10_000
MAX_ELECTRODES = 5000
MAX_READINGS = 200_000
MAX_COMBINATIONS = 200_000_000


class _EvenDepths(Settings):
    first: MetresOrZero
    step: SignedMetres
    count: int = Field(ge=1, le=MAX_DEPTHS)


def _expand_depths(depths: Any) -> Any:
    if not isinstance(depths, dict):
        return depths
    even = _EvenDepths.model_validate(depths)
    return [round(even.first + n * even.step, 6) for n in range(even.count)]


Depths = Annotated[
    list[MetresOrZero], Field(min_length=1, max_length=MAX_DEPTHS), BeforeValidator(_expand_depths)
]
"""A list, or { first, step, count }."""


class ElectrodeString(Settings):
    """Consecutively numbered electrodes in one borehole, or one at the surface."""

    first_electrode: Count
    depths_m: Depths
    x_m: SignedMetres = 0.0
    y_m: SignedMetres = 0.0

    @property
    def numbers(self) -> range:
        return range(self.first_electrode, self.first_electrode + len(self.depths_m))


class PlanSettings(Settings):
    """The electrodes, layout and sensor depths from which an MMR plan is built."""

    strings: Entries[list[ElectrodeString]] = Field(min_length=1)
    plan: RelativePath | None = None
    """A CSV with the columns a, b and sensor_depth_m, in place of a layout."""
    layout: Literal["vertical_dipole", "horizontal_dipole", "pole"] | None = None
    sensor_depths_m: Depths | None = None
    dipole_length_m: Metres | None = None
    remote_electrode: Count | None = None
    max_offset_m: MetresOrZero | None = None

    @model_validator(mode="after")
    def _keys_suit_the_layout(self) -> Self:
        if (self.plan is None) == (self.layout is None):
            raise ValueError("give either layout or plan")
        needed = {
            "sensor_depths_m": self.layout is not None,
            "dipole_length_m": self.layout == "vertical_dipole",
            "remote_electrode": self.layout == "pole",
        }
        if self.plan:
            needed["max_offset_m"] = False
        for key, is_needed in needed.items():
            if is_needed != (getattr(self, key) is not None):
                subject = f"layout '{self.layout}'" if self.layout else "a plan file"
                raise ValueError(f"{subject} {'needs' if is_needed else 'takes no'} {key}")
        if (count := sum(len(string.depths_m) for string in self.strings)) > MAX_ELECTRODES:
            raise ValueError(
                f"strings: their depths_m give {count} electrodes; give at most {MAX_ELECTRODES}"
            )
        numbers = [number for string in self.strings for number in string.numbers]
        if len(set(numbers)) < len(numbers):
            raise ValueError("two strings share an electrode number; check first_electrode")
        return self


@dataclass(frozen=True)
class PlannedReading:
    """One entry of the plan: the numbers of electrodes A and B, and the positions."""

    a: int
    b: int
    setup: Setup


_Places = dict[int, tuple[float, float, float]]


def build_plan(settings: PlanSettings, sensor_offsets_m: Sequence[float]) -> list[PlannedReading]:
    places = {
        number: (string.x_m, string.y_m, depth_m)
        for string in settings.strings
        for number, depth_m in zip(string.numbers, string.depths_m, strict=True)
    }
    if settings.plan:
        rows = list(islice(read_table(settings.plan, ("a", "b", "sensor_depth_m")), MAX_READINGS + 1))
        if len(rows) > MAX_READINGS:
            raise InputError(f"{settings.plan}: over {MAX_READINGS} readings; divide it into several surveys")
        plan = [
            _reading(
                places, row.integer("a"), row.integer("b"), row.number("sensor_depth_m"), f"{row.place}: "
            )
            for row in rows
        ]
    else:
        plan = [
            _reading(places, *planned)
            for planned in _readings_from_layout(settings, places, sensor_offsets_m)
        ]
    if not plan:
        raise InputError("the plan is empty; check the electrodes' depths, dipole_length_m and max_offset_m")
    return plan


def _readings_from_layout(
    settings: PlanSettings, places: _Places, sensor_offsets_m: Sequence[float]
) -> list[tuple[int, int, float]]:
    """A, B and the sensor's depth for each reading."""
    pairs = list(islice(_pairs(settings, places), MAX_ELECTRODES + 1))
    if len(pairs) > MAX_ELECTRODES:
        raise InputError(f"strings: over {MAX_ELECTRODES} pairs; look for electrodes with the same depths_m")
    if len(pairs) * len(settings.sensor_depths_m or ()) * len(sensor_offsets_m) > MAX_COMBINATIONS:
        raise InputError(
            f"sensor_depths_m: with these pairs and sensors, there are over {MAX_COMBINATIONS} "
            "combinations to try; give fewer depths or electrodes"
        )
    source_depths_m = np.array([depth_m for _, _, depth_m in pairs])
    offsets_m = np.array(sensor_offsets_m)[:, None]
    reach_m = math.inf if settings.max_offset_m is None else settings.max_offset_m + SAME_DEPTH_M
    planned: list[tuple[int, int, float]] = []
    for depth_m in settings.sensor_depths_m or ():
        near = (np.abs(depth_m + offsets_m - source_depths_m) <= reach_m).any(axis=0)
        planned += [(*pairs[index][:2], depth_m) for index in np.flatnonzero(near)]
        if len(planned) > MAX_READINGS:
            raise InputError(
                f"the plan has over {MAX_READINGS} readings; "
                "give fewer sensor_depths_m or electrodes, or a smaller max_offset_m"
            )
    return planned


def _pairs(settings: PlanSettings, places: _Places) -> Iterator[tuple[int, int, float]]:
    """A, B and the depth of the source's middle. A is always on the first string."""
    first = settings.strings[0]
    if settings.remote_electrode is not None:
        yield from ((a, settings.remote_electrode, places[a][2]) for a in first.numbers)
        return
    if settings.layout == "horizontal_dipole" and len(settings.strings) < 2:
        raise InputError("layout 'horizontal_dipole' needs a second string for B")
    partners = settings.strings[1] if settings.layout == "horizontal_dipole" else first
    rise_m = settings.dipole_length_m or 0.0
    partner_depths_m = np.array(partners.depths_m)
    for a in first.numbers:
        for index in np.flatnonzero(np.abs(places[a][2] - rise_m - partner_depths_m) < SAME_DEPTH_M):
            yield a, partners.numbers[index], places[a][2] - rise_m / 2


def _reading(places: _Places, a: int, b: int, sensor_depth_m: float, where: str = "") -> PlannedReading:
    for electrode in (a, b):
        if electrode not in places:
            raise InputError(f"{where}electrode {electrode} is on none of the strings; add it to one")
    if places[a] == places[b]:
        raise InputError(f"{where}electrodes {a} and {b} are in the same place, and cannot be the two poles")
    if sensor_depth_m < 0:
        raise InputError(f"{where}sensor_depth_m is {sensor_depth_m:g}; depths count downwards from 0")
    (a_x, a_y, a_z), (b_x, b_y, b_z) = places[a], places[b]
    setup = {
        "a_depth_m": a_z,
        "b_depth_m": b_z,
        "sensor_depth_m": sensor_depth_m,
        "a_x_m": a_x,
        "a_y_m": a_y,
        "b_x_m": b_x,
        "b_y_m": b_y,
    }
    return PlannedReading(a, b, validated(Setup, setup, where.removesuffix(": ")))
