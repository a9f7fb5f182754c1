"""`emdaq export`: results as files for other programs."""

import logging
import os
import secrets
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from emdaq.offline.current_results import current_results
from emdaq.offline.export.csv_table import lack_of_row, write_csv
from emdaq.offline.export.geojson import lack_of_position, write_geojson
from emdaq.offline.inversion.campaign import invert_inputs
from emdaq.offline.processing import process
from emdaq.offline.readers import holds_runs
from emdaq.survey.files import Report, Writer
from emdaq.survey.registry import all_methods
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.results import Model
from emdaq_dsp.messages import Result
from emdaq_dsp.settings import suggestion

log = logging.getLogger(__name__)


def writers() -> dict[str, Writer]:
    """By the name of the format, which is also its suffix."""
    own = {name: writer for method in all_methods() for name, writer in method.extras.writers.items()}
    return own | {
        "csv": Writer(
            write_csv, encoding="utf-8-sig", lack=lack_of_row
        ),  # without the mark, Excel garbles names
        "geojson": Writer(write_geojson, lack=lack_of_position),
    }


def export(
    path: Path,
    settings_file: Path | None,
    output: Path,
    name: str | None,
    overwrite: bool,
    report: Report,
    models: bool = False,
) -> tuple[int, list[Path]]:
    """Write everything or nothing. Returns how many results were written, and to which files."""
    name = (name or output.suffix.lstrip(".")).lower()
    if name not in (formats := writers()):
        cause = f"'{name}' is not a format" if name else "the name has no suffix"
        raise InputError(f"{output}: {cause}; set --format, {suggestion(name, formats)}")
    chosen = formats[name]
    require_free(output, path, overwrite)
    results = _results(path, settings_file, models, report)
    written: Counter[str] = Counter()
    left_out: Counter[str] = Counter()
    provisional = 0

    def held() -> Iterator[Result]:
        nonlocal provisional
        for result in results:
            if lack := (chosen.lack(result) if isinstance(result, chosen.holds) else result.type):
                left_out[lack] += 1
            else:
                written[result.type] += 1
                provisional += result.provisional
                yield result

    stem = f".emdaq-{secrets.token_hex(4)}"
    drafts: list[Path] = []
    try:
        for group in ([result] for result in held()) if chosen.file_each else [held()]:
            drafts.append(output.with_name(f"{stem}-{len(drafts)}.part"))
            with drafts[-1].open("x", encoding=chosen.encoding, newline="") as file:
                chosen.write(group, file)
                file.flush()
                os.fsync(file.fileno())
        others = ", ".join(f"{count} {kind}" for kind, count in left_out.items())
        if not written:
            cause = (
                f"{name} cannot hold its results ({others}); use --format csv"
                if others
                else "it has no results"
            )
            raise InputError(f"{path}: {cause}")
        files = _put_in_place(drafts, output, path, overwrite)
    except OSError as error:
        if error.filename not in (None, *map(str, drafts)):
            raise
        raise InputError(f"{output}: {error.strerror}; give another --output") from None
    finally:
        for draft in filter(Path.exists, drafts):
            draft.unlink()
    if others:
        log.warning("%s: left out, as %s cannot hold them: %s", output, name, others)
    if provisional:
        log.warning("%s: %d result(s) were never revised, and are marked provisional", output, provisional)
    return written.total(), files


def _results(path: Path, settings_file: Path | None, models: bool, report: Report) -> Iterator[Result]:
    """Models and soundings never share a file: other programs would take a layer for a sample."""
    if holds_runs(path) and settings_file is None:
        count = 0
        for result in current_results(path, report):
            if isinstance(result, Model) == models:
                count += 1
                yield result
        if count or not models:
            return
    if models:
        yield from invert_inputs([path], [settings_file] if settings_file else [], None, report)
    else:
        yield from process(path, settings_file, report)


def _put_in_place(drafts: list[Path], output: Path, source: Path, overwrite: bool) -> list[Path]:
    numbered = [output.with_stem(f"{output.stem}-{number + 1:03}") for number in range(len(drafts))]
    files = numbered if len(drafts) > 1 else [output]
    for file in files:
        require_free(file, source, overwrite)
    for draft, file in zip(drafts, files, strict=True):
        draft.replace(file)
    return files


def require_free(output: Path, source: Path, overwrite: bool) -> None:
    if not output.exists():
        return
    if not output.is_file() or (source.exists() and output.samefile(source)):
        raise InputError(f"{output}: this is the input, or not an ordinary file; give another --output")
    if not overwrite:
        raise InputError(f"{output}: it exists; give another --output, or add --overwrite")
