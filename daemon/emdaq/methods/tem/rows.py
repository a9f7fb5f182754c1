"""A TEM sounding as rows of a table."""

from collections.abc import Iterator

from emdaq.formats.rows import Row, table_rows
from emdaq_dsp.tem.results import TemSounding


def sounding_rows(sounding: TemSounding) -> Iterator[Row]:
    """One for each gate."""
    return table_rows(_table(sounding))


def _table(result: TemSounding) -> Row:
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
