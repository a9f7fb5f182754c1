"""The command line. Each command imports what it needs, so that `--help` and `ctl` start fast."""

import json
import os
import sys
from datetime import datetime
from enum import StrEnum
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer import Argument, Option

from emdaq import __version__
from emdaq.cli import terminal
from emdaq_dsp.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

StationFile = Annotated[Path, Argument(metavar="STATION.toml", help="The station file.")]
Systems = Annotated[list[str] | None, Argument(metavar="[SYSTEM]...", help="By default, all survey systems.")]
Broker = Annotated[str | None, Option(metavar="mqtt://HOST:PORT", help="By default, the embedded broker.")]
Input = Annotated[
    Path, Argument(metavar="INPUT", help="A recording, a vendor's file, a data directory or one run.")
]
Headless = Annotated[bool, Option("--headless", help="Serve no console.")]
SettingsFile = Annotated[Path | None, Option("--settings", metavar="FILE", help="The method's settings.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"emdaq {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Acquisition and control for electromagnetic geophysics. Try: emdaq demo"""
    terminal.log_to_stderr()


@app.command()
def demo(
    systems: Systems = None,
    duration: Annotated[float | None, Option(min=0, metavar="S", help="Stop after this long.")] = None,
    data_dir: Annotated[Path, Option(metavar="DIR", help="Where runs are recorded.")] = Path("emdaq-demo"),
    broker: Broker = None,
    headless: Headless = False,
) -> None:
    """Survey simulated ground with simulated instruments."""
    from emdaq.cli.simulation import run_demo

    with terminal.as_service():
        sound = terminal.run_until_signalled(
            lambda stop: run_demo(systems or [], data_dir, broker, duration, stop, console=not headless)
        )
    raise typer.Exit(0 if sound else 1)


@app.command()
def run(station_file: StationFile, headless: Headless = False) -> None:
    """Run a station's daemon until Ctrl-C."""
    from emdaq.service.first_off import sources_off_first

    with terminal.as_service():
        try:
            with sources_off_first(station_file):
                status = _serve(station_file, console=not headless)
        except (InputError, OSError) as error:  # told here, where a blocked terminal cannot hold up the exit
            sys.stderr.write(f"{_in_words(error)}\n")
            status = 2
    terminal.exit_past_threads(status)


def _serve(station_file: Path, *, console: bool) -> int:
    from emdaq.control.station_file import load_station
    from emdaq.runtime.memory import spare_what_is_loaded
    from emdaq.service.daemon import serve

    station = load_station(station_file)
    spare_what_is_loaded()
    systems = terminal.run_until_signalled(lambda stop: serve(station, stop, console=console))
    problems = [f"{name}: {system.exit_problem}\n" for name, system in systems.items() if system.exit_problem]
    sys.stderr.writelines(problems)
    return 1 if problems else 0


@app.command()
def console(
    broker: Broker = None,
    station: Annotated[str | None, Option(metavar="NAME", help="Needed if the broker has several.")] = None,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help="To listen on; 0.0.0.0 lets tablets in.")
    ] = None,
    port: Annotated[int | None, Option(metavar="N", help="To listen on; by default 8470.")] = None,
) -> None:
    """Serve the field console for a station that runs elsewhere."""
    from emdaq.console.server import serve_console
    from emdaq.console.settings import ConsoleTable
    from emdaq.console.tokens import new_token
    from emdaq.formats.toml import validated
    from emdaq.mqtt.address import BrokerAddress
    from emdaq.protocol.names import checked_name

    address = BrokerAddress.parse(broker) if broker else BrokerAddress()
    address.credentials()  # a missing file is refused at once
    given = {key: value for key, value in {"host": host, "port": port}.items() if value is not None}
    where = validated(ConsoleTable, given, "console")
    try:
        name = None if station is None else checked_name(station)
    except ValueError as error:
        raise InputError(f"--station: {error}") from None
    with terminal.as_service():
        terminal.run_until_signalled(lambda stop: serve_console(address, name, where, new_token(), stop))


@app.command()
def init(
    station_file: StationFile = Path("station.toml"),
    method: Annotated[str, Option(help="To start from: hem, lockin, mmr, rmt or tem.")] = "mmr",
) -> None:
    """Write a commented station file."""
    files = list((resources.files("emdaq") / "templates").iterdir())
    templates = {file.name.removesuffix(".toml"): file for file in files if file.name.endswith(".toml")}
    if method not in templates:
        raise InputError(f"--method: '{method}' is unknown; choose from: {', '.join(sorted(templates))}")
    if str(station_file) in templates:
        raise InputError(f"'{station_file}' would be the file's name; write --method {station_file}")
    try:
        with station_file.open("xb") as file:
            file.write(templates[method].read_bytes())
        for table in (table for table in files if table.name.startswith(f"{method}-")):
            if not (copy := station_file.with_name(table.name)).exists():
                copy.write_bytes(table.read_bytes())
                typer.echo(f"Wrote {copy}, which the station file names.")
    except OSError as error:
        raise InputError(f"{station_file}: {error.strerror}; give another name") from None
    typer.echo(f"Wrote {station_file} for {method}. Edit it, then run: emdaq check {station_file}")


@app.command()
def check(station_file: StationFile) -> None:
    """Validate a station file and greet its devices, energising nothing."""
    from emdaq.cli.check import check_station
    from emdaq.control.station_file import load_station

    raise typer.Exit(0 if terminal.run_async(check_station(load_station(station_file))) else 1)


@app.command()
def simulate(
    systems: Systems = None,
    station_file: Annotated[Path, Option(metavar="FILE", help="The station file to write.")] = Path(
        "simulated.toml"
    ),
    broker: Broker = None,
    seed: Annotated[int, Option(min=0, help="Of the simulated noise.")] = 0,
    speed: Annotated[float, Option(min=0.01, help="How much faster than the clock.")] = 1.0,
) -> None:
    """Run simulated devices, and write a station file for them."""
    from emdaq.cli.simulation import run_simulators

    terminal.log_to_stderr(service=True)
    safe = terminal.run_until_signalled(
        lambda stop: run_simulators(systems or [], station_file, broker, seed, speed, stop)
    )
    raise typer.Exit(0 if safe else 1)


Action = StrEnum(
    "Action", "status arm start pause continue repeat stop estop reset hold flight line fiducial"
)


@app.command()
def ctl(
    action: Annotated[
        Action,
        Argument(help="estop is the emergency stop; reset clears a fault; hold attends runs until Ctrl-C."),
    ],
    system: Annotated[
        str | None, Argument(help="Without it, status, pause, stop and estop go to all.")
    ] = None,
    mark: Annotated[
        str | None,
        Argument(metavar="[NAME]", help="Of a flight, line or fiducial. `line` alone ends a line."),
    ] = None,
    broker: Broker = None,
    station: Annotated[str | None, Option(metavar="NAME", help="Needed if the broker has several.")] = None,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="With start: what to call the run.")
    ] = None,
    site: Annotated[str | None, Option(metavar="NAME", help="With start or continue: the next site.")] = None,
) -> None:
    """Ask a running station for its state, or command it."""
    from emdaq.cli.ctl import control
    from emdaq.mqtt.address import BrokerAddress
    from emdaq.protocol.messages import HALTS, MARKS

    address = BrokerAddress.parse(broker) if broker else BrokerAddress()
    verb = cast(Any, {"status": None, "hold": "renew"}.get(action, action.value))
    if mark is not None and verb not in HALTS and (name is not None or verb not in MARKS):
        raise InputError(f"'{mark}' is one word too many; only {', '.join(MARKS)} take a name, and only one")
    fields = {
        key: value
        for key, value in {"name": name if mark is None else mark, "site": site}.items()
        if value is not None
    }
    raise typer.Exit(0 if terminal.run_async(control(address, station, system, verb, fields)) else 1)


@app.command()
def process(
    path: Input,
    settings: SettingsFile = None,
) -> None:
    """Process raw data, and print final results as JSON lines."""
    from emdaq.offline import processing

    with terminal.progress_bar(path.name) as report:
        terminal.print_lines(
            result.model_dump_json().encode() for result in processing.process(path, settings, report)
        )


@app.command()
def invert(
    paths: Annotated[
        list[Path], Argument(metavar="INPUT...", help="As for process. RMT and TEM of one site are joined.")
    ],
    settings: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="As for process, perhaps with [inversion]. Once, or for each input."),
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="tcp://HOST:PORT", help="Of a Dask cluster.")] = None,
) -> None:
    """Invert TEM, RMT or HEM soundings, and print layered models as JSON lines."""
    from emdaq.offline.inversion.campaign import invert_inputs

    with terminal.progress_bar(paths[0].name) as report:
        models = invert_inputs(paths, settings or (), scheduler, report)
        terminal.print_lines(model.model_dump_json().encode() for model in models)


@app.command()
def export(
    path: Input,
    output: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    file_format: Annotated[
        str | None,
        Option("--format", metavar="csv|edi|geojson|usf|xyz", help="By default, the output's suffix."),
    ] = None,
    settings: SettingsFile = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")] = False,
    models: Annotated[bool, Option("--models", help="Write layered models, and not soundings.")] = False,
) -> None:
    """Write results as a file for other programs."""
    from emdaq.offline import export as exporting

    with terminal.progress_bar(path.name) as report:
        count, files = exporting.export(path, settings, output, file_format, overwrite, report, models)
    names = f"{files[0]} ... {files[-1]}" if len(files) > 1 else output
    typer.echo(f"Wrote {count} result(s) to {names}", err=True)


@app.command()
def results(folder: Annotated[Path, Argument(metavar="DIR", help="A data directory or one run.")]) -> None:
    """Print the stored results as JSON lines."""
    from emdaq.recording.runs import readable_runs, stored_results

    terminal.print_lines(result for run, _ in readable_runs(folder) for result in stored_results(run))


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A data directory or one run.")],
    output: Annotated[Path, Option(metavar="FILE", help="The file to write.")] = Path("report.html"),
    day: Annotated[
        datetime | None,
        Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="Only this day's surveys, by UTC."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")] = False,
) -> None:
    """Write plots, quality, notes, gaps and settings as one HTML file."""
    from emdaq.offline.report import write_report

    with terminal.progress_bar(folder.name) as progress:
        count = write_report(folder, output, day.date() if day else None, overwrite, progress)
    typer.echo(f"Wrote {count} survey(s) to {output}", err=True)


@app.command()
def schemas(name: Annotated[str | None, Argument(help="One message, such as mmr.reading.")] = None) -> None:
    """Print the JSON Schemas of the MQTT messages."""
    from emdaq.cli.schemas import message_schemas
    from emdaq_dsp.settings import suggestion

    known = message_schemas()
    if name is not None and name not in known:
        raise InputError(f"no message is called '{name}'; {suggestion(name, known)}")
    typer.echo(json.dumps(known if name is None else known[name], indent=2))


def _in_words(error: InputError | OSError) -> str:
    if isinstance(error, InputError):
        return f"emdaq: {error}"
    return f"emdaq: {error.filename or 'error'}: {error.strerror or error}"


def main() -> None:
    # BLAS threads only slow these small matrices, and would round otherwise than the live run did.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    try:
        app()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        typer.echo(_in_words(error), err=True)
        sys.exit(2)
