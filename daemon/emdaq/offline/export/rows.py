"""Results of any type as flat rows: one for each result, or for each of its gates, lines or stations."""

import itertools
import json
import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.inversion.results import Model
from emdaq_dsp.messages import Result
from emdaq_dsp.rmt.profile import VlfFilters
from emdaq_dsp.rmt.results import RmtSounding
from emdaq_dsp.tem.results import TemSounding

Row = dict[str, Any]
_PARTS = {2: ("re", "im"), 3: ("x", "y", "z")}
_LAYERED = (
    "depth_top_m",
    "depth_bottom_m",
    "rho_ohm_m",
    "rho_importance",
    "rho_sd_factor",
    "thickness_importance",
    "thickness_sd_factor",
)
_SAMPLE_START = ("time_s", "longitude_deg", "latitude_deg", "elevation_m", "flight", "line", "fiducial")


def rows_of(result: Result) -> Iterable[Row]:
    if isinstance(result, HemSample):
        return [_sample_row(result)]
    if isinstance(result, Model):
        return _layer_rows(result)
    if isinstance(result, RmtSounding):
        return _rmt_rows(result)
    if isinstance(result, VlfFilters):
        return _filter_rows(result)
    return _rows(_table(result))


def sounding_name(sounding: TemSounding | RmtSounding) -> str:
    """For formats with no flags, where a sounding that was cut off would pass for the one measured anew."""
    return (sounding.site or sounding.id) + "-incomplete" * ("incomplete" in sounding.flags)


def is_missing(value: Any) -> bool:
    return value is None or value == "" or (isinstance(value, float) and not math.isfinite(value))


@contextmanager
def spooled(results: Iterable[Result]) -> Iterator[tuple[list[str], Iterator[Row]]]:
    """The heading, and then the rows. It is known only after the last, and they do not fit in memory."""
    columns: dict[str, None] = {"type": None, "id": None}
    with tempfile.TemporaryFile("w+", encoding="utf-8") as spool:
        for row in itertools.chain.from_iterable(map(rows_of, results)):
            columns |= dict.fromkeys(row)
            spool.write(json.dumps(row) + "\n")
        spool.seek(0)
        yield list(columns), map(json.loads, spool)


def _sample_row(sample: HemSample) -> Row:
    """Pairs go by number, as a measured frequency changes from one sample to the next."""
    table = dict.fromkeys(_SAMPLE_START) | sample.model_dump(exclude={"replaces"})
    table |= {"flags": " ".join(sample.flags), "coil_flags": list(map(" ".join, sample.coil_flags))}
    lists = {name: values for name, values in table.items() if isinstance(values, list)}
    row = dict(_flat("", {name: value for name, value in table.items() if name not in lists}))
    row["provisional"] = sample.provisional
    for at in range(len(sample.frequency_hz)):
        row |= {f"{name}_{at + 1}": values[at] for name, values in lists.items()}
    return row


def _layer_rows(model: Model) -> list[Row]:
    """The last layer has no bottom, and so no thickness to resolve."""
    table = model.model_dump(exclude={"data", "resolution", "replaces"})
    table |= {"depth_bottom_m": model.depth_top_m[1:]} | dict(model.resolution or {})
    layered = {name: table.pop(name) for name in _LAYERED if name in table}
    layers = [dict(zip(layered, values, strict=True)) for values in itertools.zip_longest(*layered.values())]
    shared = dict(_flat("", table))
    return [shared | {"layer": number} | layer for number, layer in enumerate(layers, 1)] or [shared]


def _filter_rows(filters: VlfFilters) -> list[Row]:
    """Each row has the position of its own filter."""
    shared = filters.model_dump(exclude={"fraser", "karous_hjelt"})
    parts = [("fraser", filters.fraser), *(("karous_hjelt", level) for level in filters.karous_hjelt)]
    rows = [
        {"row": name, **part.model_dump(exclude={"stations"}), **station.model_dump()}
        for name, part in parts
        for station in part.stations
    ]
    return [dict(_flat("", shared | row)) for row in rows or [{}]]


def _rmt_rows(sounding: RmtSounding) -> list[Row]:
    shared = sounding.model_dump(exclude={"transmitters", "rejected", "tensor"})
    shared["notes"] = " ".join(sounding.notes)
    rows = [{"row": "transmitter", **station.model_dump()} for station in sounding.transmitters]
    for band in sounding.tensor:
        row = {"row": "band", **band.model_dump()}
        for name in ("impedance_ohm", "impedance_error_ohm"):
            row[name] = dict(zip(("xx", "xy", "yx", "yy"), itertools.chain(*row[name]), strict=True))
        row["tipper_error"] = band.tipper_error and dict(zip("xy", band.tipper_error, strict=True))
        rows.append({name: value for name, value in row.items() if value is not None})
    return [dict(_flat("", shared | row)) for row in rows or [{}]]


def _table(result: Result) -> Row:
    if not isinstance(result, TemSounding):
        return result.model_dump()
    table = result.model_dump(
        exclude={"geometry", "segments", "overlaps", "file_header", "gate_segment", "ramp_off_s"}
    )
    parts = [result.segments[index] for index in result.gate_segment]
    geometry = result.geometry
    return table | {
        "notes": "; ".join(result.notes),
        "loop_area_m2": geometry.loop_area_m2,
        "loop_height_m": geometry.loop_height_m,
        "receiver_offset_m": {"x": geometry.receiver_offset_m[0], "y": geometry.receiver_offset_m[1]},
        "receiver_height_m": geometry.receiver_height_m,
        "segment": [
            {
                "name": part.name,
                **part.model_dump(include={"current_a", "turns", "ramp_off_s", "base_frequency_hz"}),
            }
            for part in parts
        ],
    }


def _rows(table: Row) -> Iterator[Row]:
    """Lists of one length run side by side down the rows; those of another length follow in their own."""
    flat = dict(_flat("", table))
    single = {name: value for name, value in flat.items() if not isinstance(value, list)}
    lengths = dict.fromkeys(len(value) for value in flat.values() if isinstance(value, list))
    if not lengths:
        yield single
    for length in lengths:
        lists = {
            name: value for name, value in flat.items() if isinstance(value, list) and len(value) == length
        }
        for at in range(length):
            yield single | dict(itertools.chain(*(_flat(name, value[at]) for name, value in lists.items())))


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, tuple):
        value = dict(zip(_PARTS.get(len(value), range(len(value))), value, strict=True))
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _flat(f"{name}.{key}" if name else key, part)
    elif isinstance(value, list) and all(isinstance(word, str) for word in value):
        yield name, " ".join(value)
    else:
        yield name, value.isoformat() if isinstance(value, datetime) else value
