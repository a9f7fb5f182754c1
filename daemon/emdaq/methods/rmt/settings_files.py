"""Puts the catalogue and calibration files that RMT settings name into the settings."""

from pathlib import Path
from typing import Any, Literal

from emdaq.formats.toml import Table, validated
from emdaq.methods.rmt.calibration import read_calibration
from emdaq.methods.rmt.catalogue import built_in_catalogue, read_catalogue
from emdaq_dsp.bounds import Text
from emdaq_dsp.settings import Settings


class _CalibrationFile(Settings):
    file: Text
    chopper: Literal["on", "off"] | None = None


def inline_files(table: Table, folder: Path) -> Table:
    table = dict(table)
    if isinstance(table.get("catalogue"), str):
        table["catalogue"] = read_catalogue(folder / table["catalogue"])
    elif "catalogue" not in table and table.get("source") != "broadband":
        table["catalogue"] = built_in_catalogue()
    if isinstance(table.get("channels"), dict):
        table["channels"] = {name: _calibrated(name, own, folder) for name, own in table["channels"].items()}
    return table


def _calibrated(name: str, channel: Any, folder: Path) -> Any:
    given = channel.get("calibration") if isinstance(channel, dict) else None
    given = {"file": given} if isinstance(given, str) else given
    if not isinstance(given, dict) or not given.keys() & {"file", "chopper"}:
        return channel
    named = validated(_CalibrationFile, given, f"channels.{name}", "calibration")
    magnetic = not name.startswith("e")
    return channel | {"calibration": read_calibration(folder / named.file, magnetic, named.chopper)}
