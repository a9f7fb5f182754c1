"""A procedure is the order of work in a run. It reaches hardware only through the run and its safety gate."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from emdaq.formats.toml import Model, Table, validated
from emdaq.hardware.limits import Limits
from emdaq.hardware.wiring import Wiring
from emdaq.survey.run import Run
from emdaq_drivers.roles import Shape
from emdaq_dsp.errors import InputError
from emdaq_dsp.settings import Settings


@dataclass(frozen=True)
class SystemPlan:
    """What the station file says of one system."""

    station_file: Path
    name: str
    settings: Any
    """The method's settings."""
    procedure_table: Table
    limits: Limits | None
    """Those in force; None where the system has no source."""
    shapes: tuple[Shape, ...]
    """What its source can send."""
    source_class: type
    wiring: Wiring
    data_dir: Path

    def procedure_settings(self, model: type[Model]) -> Model:
        """The system's `procedure` table, checked."""
        at = f"systems.{self.name}.procedure"
        return validated(model, self.procedure_table, self.station_file, at, self.station_file.parent)

    def require_drive(self, shape: Shape, current_a: float, key: str) -> None:
        """Refuse a plan whose source cannot or may not send this. `key` is where the current was given."""
        if self.limits is None:
            raise self.error("source", "missing; this method sends current, so name the device that does")
        if shape not in self.shapes:
            raise self.error("source", f"it cannot send a {shape} wave, only {' or '.join(self.shapes)}")
        if objection := self.limits.objection(current_a):
            raise self.error(key, objection)

    def require_source_role(self, role: type) -> None:
        if not issubclass(self.source_class, role):
            raise self.error("source", f"this method needs a source that is a {role.__name__.lower()}")

    def refuse_source(self) -> None:
        """For a procedure that sends no current."""
        if self.limits is not None:
            raise self.error(
                "source", "this system only listens, and would never use a source; remove the key"
            )

    def error(self, key: str, message: str) -> InputError:
        """To raise for a mistake at this key of the system's table."""
        return InputError(f"{self.station_file}: systems.{self.name}.{key}: {message}")


class Procedure(Protocol):
    """The order of work in a run."""

    @property
    def settings(self) -> Settings:
        """Stored with each run."""

    async def conduct(self, run: Run) -> None:
        """Do one run. However this ends, the system then makes everything safe."""
