"""The soundings of whatever `emdaq process` takes, and the settings to invert them with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from emdaq.formats.toml import INVERSION, Table, overlaid, read_settings, read_toml, validated
from emdaq.methods.rmt.metronix_run import is_metronix
from emdaq.offline.current_results import current_results
from emdaq.offline.processing import Report, process
from emdaq.offline.readers import reader_of
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.data import Sounding
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.messages import Result


@dataclass(frozen=True)
class Input:
    path: Path
    settings_file: Path | None
    """None where the file has nothing to say of how to process this input."""


def inputs_and_settings(
    paths: Sequence[Path], files: Sequence[Path]
) -> tuple[list[Input], InversionSettings]:
    """There is one settings file for all inputs, or one for each."""
    if len(files) not in (0, 1, len(paths)):
        raise InputError(
            f"{len(files)} settings files for {len(paths)} input(s); give --settings once, or once for each"
        )
    if repeated := [path for at, path in enumerate(paths) if path in paths[:at]]:
        raise InputError(f"{repeated[0]}: it is given twice; give each input once")
    processing = [file if read_settings(file) else None for file in files] or [None]
    table: Table = {}
    for file in files:
        table = overlaid(table, read_toml(file).get(INVERSION, {}))
    if len(paths) > 1:
        table.setdefault("joint", True)
    settings = validated(InversionSettings, table, " and ".join(map(str, files)), INVERSION)
    if settings.calibrate and not settings.joint:
        raise InputError(
            f"{files[-1]}: inversion.calibrate: only a second method can fix a calibration factor; "
            "give an RMT and a TEM input, or set joint = true"
        )
    if len(processing) == len(paths):
        return list(map(Input, paths, processing)), settings
    return [Input(path, None if _is_edi(path) else processing[0]) for path in paths], settings


def _is_edi(path: Path) -> bool:
    reader = reader_of(path) if path.is_file() and not is_metronix(path) else None
    return reader is not None and reader.name == "EDI"


def soundings_of(source: Input, prefix: str, report: Report) -> Iterator[Sounding]:
    """`prefix` keeps apart the ids of files, which each count from 1."""
    count = 0
    for result in _results(source, report):
        if isinstance(result, Sounding):
            count += 1
            yield (
                result.model_copy(update={"id": prefix + result.id}) if prefix and not result.run else result
            )
    if not count:
        raise InputError(
            f"{source.path}: it gives no TEM, RMT or HEM sounding, so there is nothing to invert"
        )


def _results(source: Input, report: Report) -> Iterator[Result]:
    path = source.path
    if path.is_dir() and source.settings_file is None and not is_metronix(path):
        yield from current_results(path, report)
    elif path.is_file() and not is_metronix(path) and reader_of(path):
        results = list(process(path, source.settings_file))  # its reader holds the whole file anyway
        for done, result in enumerate(results, 1):
            report(done, len(results))
            yield result
    else:
        yield from process(path, source.settings_file, report)
