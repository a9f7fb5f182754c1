"""RMT results as rows of a table."""

import itertools

from emdaq.formats.rows import Row, flat
from emdaq_dsp.rmt.profile import VlfFilters
from emdaq_dsp.rmt.results import RmtSounding


def filter_rows(filters: VlfFilters) -> list[Row]:
    """Each row has the position of its own filter."""
    shared = filters.model_dump(exclude={"fraser", "karous_hjelt"})
    parts = [("fraser", filters.fraser), *(("karous_hjelt", level) for level in filters.karous_hjelt)]
    rows = [
        {"row": name, **part.model_dump(exclude={"stations"}), **station.model_dump()}
        for name, part in parts
        for station in part.stations
    ]
    return [dict(flat("", shared | row)) for row in rows or [{}]]


def sounding_rows(sounding: RmtSounding) -> list[Row]:
    """One for each radio station, and one for each band of the tensor."""
    shared = sounding.model_dump(exclude={"transmitters", "rejected", "tensor"})
    shared["notes"] = " ".join(sounding.notes)
    rows = [{"row": "transmitter", **station.model_dump()} for station in sounding.transmitters]
    for band in sounding.tensor:
        row = {"row": "band", **band.model_dump()}
        for name in ("impedance_ohm", "impedance_error_ohm"):
            row[name] = dict(zip(("xx", "xy", "yx", "yy"), itertools.chain(*row[name]), strict=True))
        row["tipper_error"] = band.tipper_error and dict(zip("xy", band.tipper_error, strict=True))
        rows.append({name: value for name, value in row.items() if value is not None})
    return [dict(flat("", shared | row)) for row in rows or [{}]]
