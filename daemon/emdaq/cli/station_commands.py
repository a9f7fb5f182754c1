"""The commands that set a station up and run it."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from emdaq.cli import terminal
from emdaq.cli.arguments import Headless, StationFile
from emdaq_dsp.errors import InputError


def init(
    station_file: StationFile = Path("station.toml"),
    method: Annotated[
        str | None, Option(metavar="NAME", help="The survey method to start from. An unknown name lists all.")
    ] = None,
) -> None:
    """Write a commented station file."""
    from emdaq.survey.registry import all_methods, method_named, method_names

    if str(station_file) in method_names():
        raise InputError(f"'{station_file}' would be the file's name; write --method {station_file}")
    name = method or next((each.name for each in all_methods() if each.extras.default_template), "")
    if name not in method_names():
        raise InputError(f"--method: '{name}' is unknown; choose from: {', '.join(method_names())}")
    if (template := method_named(name).template) is None:
        raise InputError(f"--method: '{name}' has no template.toml; write the station file by hand")
    try:
        with station_file.open("xb") as file:
            file.write(template.read_bytes())
        for table in sorted(template.parent.glob(f"{name}-*")):
            if not (copy := station_file.with_name(table.name)).exists():
                copy.write_bytes(table.read_bytes())
                typer.echo(f"Wrote {copy}, which the station file names.")
    except OSError as error:
        raise InputError(f"{station_file}: {error.strerror}; give another name") from None
    typer.echo(f"Wrote {station_file} for {name}. Edit it, then run: emdaq check {station_file}")


def check(station_file: StationFile) -> None:
    """Validate a station file and greet its devices, energising nothing."""
    from emdaq.cli.check import check_station
    from emdaq.control.station_file import load_station

    raise typer.Exit(0 if terminal.run_async(check_station(load_station(station_file))) else 1)


def run(station_file: StationFile, headless: Headless = False) -> None:
    """Run a station's daemon until Ctrl-C."""
    from emdaq.service.first_off import sources_off_first

    with terminal.as_service():
        try:
            with sources_off_first(station_file) as early:
                status = _serve(station_file, early.hand_over, console=not headless)
        except (InputError, OSError) as error:  # told here, where a blocked terminal cannot hold up the exit
            sys.stderr.write(f"{terminal.in_words(error)}\n")
            status = 2
    terminal.exit_past_threads(status)


def _serve(station_file: Path, take_over: Callable[[], Mapping[str, Exception]], *, console: bool) -> int:
    from emdaq.control.station_file import load_station
    from emdaq.runtime.memory import freeze_loaded_objects
    from emdaq.service.daemon import serve

    station = load_station(station_file)
    freeze_loaded_objects()
    systems = terminal.run_until_signalled(
        lambda stop: serve(station, stop, console=console, take_over=take_over)
    )
    problems = [f"{name}: {system.exit_problem}\n" for name, system in systems.items() if system.exit_problem]
    sys.stderr.writelines(problems)
    return 1 if problems else 0
