"""Magnetometric resistivity."""

from pathlib import Path

from emdaq.formats.tables import read_table
from emdaq.formats.toml import Table, validated
from emdaq.methods.mmr.procedure import MmrSurvey
from emdaq.survey.listen import Listen
from emdaq.survey.method import Method
from emdaq.survey.plan import Procedure, SystemPlan
from emdaq_dsp.errors import InputError
from emdaq_dsp.mmr.processor import MmrProcessor
from emdaq_dsp.mmr.results import MmrDifference, MmrProgress, MmrReading
from emdaq_dsp.mmr.settings import MmrSettings, ScheduleRow


def _inline_schedule(table: Table, folder: Path) -> Table:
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


def _procedure(plan: SystemPlan) -> Procedure:
    # With a schedule, someone else's transmitter does the switching.
    return Listen(plan) if plan.settings.schedule else MmrSurvey(plan)


METHOD = Method(
    "mmr", MmrSettings, MmrProcessor, _procedure, (MmrReading, MmrDifference, MmrProgress), _inline_schedule
)
