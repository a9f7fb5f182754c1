"""The commands that run simulated instruments."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from emdaq.cli import terminal
from emdaq.cli.arguments import Broker, Headless, Systems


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
