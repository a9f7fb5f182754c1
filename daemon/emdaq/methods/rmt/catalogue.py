"""A list of radio stations, in CSV."""

from pathlib import Path

from emdaq.formats.tables import read_table
from emdaq.formats.toml import Table, validated
from emdaq_dsp.errors import InputError
from emdaq_dsp.rmt.settings import CatalogueEntry

LOWEST_STATION_HZ = 3e3
_POSITION = ("latitude_deg", "longitude_deg")


def read_catalogue(path: Path) -> list[Table]:
    entries = []
    for row in read_table(path, ("name", "frequency_hz"), _POSITION):
        entry: Table = {key: row.number(key) for key in _POSITION if row.cells.get(key)}
        if len(entry) == 1:
            raise InputError(f"{row.place}: half of a position; give {' and '.join(_POSITION)}, or neither")
        if not row.cells["name"]:
            raise InputError(f"{row.place}, column name: the cell is empty; fill it in")
        if row.cells["name"].lower() in ("total", "sum"):
            raise InputError(f"{row.place}: a spreadsheet's total is no station; remove the row")
        if (frequency_hz := row.number("frequency_hz")) < LOWEST_STATION_HZ:
            raise InputError(f"{row.place}: no station transmits at {frequency_hz:g} Hz; give hertz, not kHz")
        entry = {"name": row.cells["name"], "frequency_hz": frequency_hz, **entry}
        validated(CatalogueEntry, entry, row.place)
        entries.append(entry)
    return entries


def built_in_catalogue() -> list[Table]:
    return read_catalogue(Path(__file__).with_name("rmt-transmitters.csv"))
