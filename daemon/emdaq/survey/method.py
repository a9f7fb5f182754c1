"""Each survey method as the daemon sees it: one module here ties its settings, processor and procedure."""

import importlib
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from emdaq.formats.toml import Table, validated
from emdaq.survey.plan import Procedure, SystemPlan
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.results import Model
from emdaq_dsp.messages import Output, Result
from emdaq_dsp.notes import Note, Noted
from emdaq_dsp.positions import Located
from emdaq_dsp.processor import Processor
from emdaq_dsp.settings import Settings, suggestion
from emdaq_dsp.stream import StreamFormat

NAMES = ("hem", "lockin", "mmr", "rmt", "tem")
EVERY_METHODS_RESULTS: tuple[type[Result], ...] = (Note, Model)
"""What any run may hold besides its method's own outputs."""


@dataclass(frozen=True)
class Method:
    name: str
    settings_model: type[Settings]
    processor: Callable[[Any, StreamFormat], Processor]
    procedure: Callable[[SystemPlan], Procedure]
    """Checks the system's `procedure` table; touches no hardware."""
    outputs: tuple[type[Output], ...]
    inline_files: Callable[[Table, Path], Table] = lambda table, folder: table
    """Replaces the names of files by their content, so that a run's stored settings stand alone."""
    processor_without_previews: Callable[[Any, StreamFormat], Processor] | None = None
    """Gives the same results sooner, for a method whose previews are costly."""
    chosen_at_start: Callable[[Table, Table], Table] = lambda own, preset: {}
    """The keys of a system's own settings that choosing a preset in the field replaces."""

    def new_processor(self, settings: Settings, stream: StreamFormat, *, previews: bool = True) -> Processor:
        build = self.processor if previews else self.processor_without_previews or self.processor
        return Located(Noted(build(settings, stream), stream.rate_hz), stream.rate_hz)

    @property
    def presets(self) -> dict[str, Table]:
        """The `settings` and `procedure` tables of known instruments."""
        prefix = f"{self.name}-"
        return {
            file.name.removeprefix(prefix).removesuffix(".toml"): tomllib.loads(file.read_text("utf-8"))
            for file in sorted((resources.files("emdaq") / "presets").iterdir(), key=lambda file: file.name)
            if file.name.startswith(prefix)
        }

    def preset(self, name: str) -> Table:
        if name not in (known := self.presets):
            raise InputError(f"{self.name} has no preset '{name}'; {suggestion(name, known)}")
        return known[name]

    def settings(self, table: Table, source: Path, at: str = "") -> Settings:
        return validated(self.settings_model, self.inline_files(table, source.parent), source, at)


def method_named(name: str) -> Method:
    method: Method = importlib.import_module(f"{__name__}.{name}").METHOD
    return method


def method_of(table: Table, source: object, at: str = "") -> Method:
    """The method that a settings table names."""
    name = table.get("method")
    if name not in NAMES:
        cause = "missing" if name is None else f"'{name}' is unknown"
        raise InputError(f"{source}: {at}{'.' * bool(at)}method: {cause}; {suggestion(str(name), NAMES)}")
    return method_named(name)
