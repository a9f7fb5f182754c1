"""Station and settings files: TOML in, a checked model or one clear error out."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from emdaq.formats.text import MAX_SETTINGS_BYTES, read_lines
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.settings import InversionSettings

Model = TypeVar("Model", bound=BaseModel)
Table = dict[str, Any]

INVERSION = "inversion"
OUT_OF_RANGE = "a number is too large or too small to work with; look for a mistyped exponent or unit"
_MOST_PROBLEMS = 5


def read_toml(path: Path) -> Table:
    try:
        return tomllib.loads("\n".join(read_lines(path, MAX_SETTINGS_BYTES)))
    except RecursionError:
        raise InputError(f"{path}: its brackets nest too deeply; check that it is the right file") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, "
            "and Windows paths single quotes"
        ) from None


def read_settings(path: Path) -> Table:
    """A settings file without its `[inversion]` table, which is checked but has no bearing on processing."""
    table = read_toml(path)
    if {"station", "systems"} <= table.keys():
        raise InputError(f"{path}: this is a station file; give a file with one system's settings")
    if stray := sorted(table.keys() & InversionSettings.model_fields.keys()):
        raise InputError(f"{path}: {stray[0]}: this key belongs under a line [{INVERSION}]")
    validated(InversionSettings, table.pop(INVERSION, {}), path, INVERSION)
    return table


def validated(model: type[Model], table: Any, source: object, at: str = "", folder: Path = Path()) -> Model:
    """Check the table found in file `source` under the dotted key `at`. Paths start at `folder`."""
    try:
        return model.model_validate(table, context={"folder": folder})
    except OverflowError:
        raise InputError(f"{source}: {OUT_OF_RANGE}") from None
    except ValidationError as error:
        problems = [_describe(problem, at) for problem in error.errors()]
        if len(problems) > _MOST_PROBLEMS:
            problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS} more"]
        raise InputError(f"{source}: {'; '.join(problems)}") from None


def _describe(problem: Mapping[str, Any], at: str) -> str:
    place = at + "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in problem["loc"])
    if problem["type"] == "missing":
        cause = "missing; add it"
    elif problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    else:
        cause = problem["msg"].replace("Input should", "must")
        if isinstance(problem["input"], str | int | float):
            cause += f", not {problem['input']!r}"
    return f"{place.lstrip('.')}: {cause}" if place else cause


def overlaid(base: Table, changes: Table) -> Table:
    """Tables merge key by key; any other value, lists included, is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = overlaid(base[key], value) if both_tables else value
    return merged
