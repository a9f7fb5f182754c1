"""Puts the schedule file that MMR settings name into the settings."""

from pathlib import Path

from emdaq.formats.tables import read_table
from emdaq.formats.toml import Table, validated
from emdaq_dsp.errors import InputError
from emdaq_dsp.mmr.settings import ScheduleRow


def inline_schedule(table: Table, folder: Path) -> Table:
    if not isinstance(table.get("schedule"), str):
        return table
    path = folder / table["schedule"]
    required = [name for name, field in ScheduleRow.model_fields.items() if field.is_required()]
    optional = [name for name in ScheduleRow.model_fields if name not in required]
    schedule = []
    for row in read_table(path, required, optional):
        cells = {
            name: text.lower() if name == "polarity" else row.number(name) for name, text in row.cells.items()
        }
        schedule.append(validated(ScheduleRow, cells, row.place).model_dump())
    if not schedule:
        raise InputError(f"{path}: no rows under the heading; add one for each step")
    return {**table, "schedule": schedule}
