"""The commands that talk to a running station, through its broker."""

import json
from enum import StrEnum
from typing import Annotated, Any, cast

import typer
from typer import Argument, Option

from emdaq.cli import terminal
from emdaq.cli.arguments import Broker
from emdaq_dsp.errors import InputError

Action = StrEnum(
    "Action", "status arm start pause continue repeat stop estop reset hold flight line fiducial"
)


def ctl(
    action: Annotated[
        Action,
        Argument(
            case_sensitive=False,
            help="estop is the emergency stop; reset clears a fault; hold attends runs until Ctrl-C.",
        ),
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
    from emdaq.survey.registry import all_views

    address = BrokerAddress.parse(broker) if broker else BrokerAddress()
    address.credentials()  # a missing file is refused at once
    given = {key: value for key, value in {"host": host, "port": port}.items() if value is not None}
    where = validated(ConsoleTable, given, "console")
    try:
        name = None if station is None else checked_name(station)
    except ValueError as error:
        raise InputError(f"--station: {error}") from None
    with terminal.as_service():
        views = all_views()
        terminal.run_until_signalled(
            lambda stop: serve_console(address, name, views, where, new_token(), stop)
        )


def schemas(name: Annotated[str | None, Argument(help="One message, such as status.")] = None) -> None:
    """Print the JSON Schemas of the MQTT messages."""
    from emdaq.cli.schemas import message_schemas
    from emdaq_dsp.settings import suggestion

    known = message_schemas()
    if name is not None and name not in known:
        raise InputError(f"no message is called '{name}'; {suggestion(name, known)}")
    typer.echo(json.dumps(known if name is None else known[name], indent=2))
