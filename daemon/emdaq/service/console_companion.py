"""Keeps a console beside a daemon, in a process of its own, where it can neither hold it up nor stop it."""

import asyncio
import contextlib
import logging
import subprocess
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from pydantic import BaseModel

from emdaq.console.settings import ConsoleTable
from emdaq.mqtt.address import BrokerAddress
from emdaq.protocol.views import Views
from emdaq.runtime.tasks import Backoff

log = logging.getLogger(__name__)

POLL_INTERVAL_S = 0.5


class ConsoleArguments(BaseModel):
    """What the console's process is told. It holds no secret."""

    broker: BrokerAddress
    station: str
    views: Views
    where: ConsoleTable
    data_dir: Path


@contextlib.asynccontextmanager
async def console_process(arguments: ConsoleArguments) -> AsyncIterator[None]:
    keeping = asyncio.create_task(_keep_running(arguments))
    try:
        yield
    finally:
        keeping.cancel()
        await asyncio.wait([keeping])


async def _keep_running(arguments: ConsoleArguments) -> None:
    retry = Backoff(1.0, 60.0)
    while True:
        await asyncio.sleep(POLL_INTERVAL_S)  # also lets a daemon that cannot start say so first
        if retry.due():
            try:
                cause = f"exit status {await _run_once(arguments)}"
            except OSError as error:
                cause = str(error)
            log.warning("the console ended (%s) and will be started again; the survey goes on", cause)
            retry.tried()


async def _run_once(arguments: ConsoleArguments) -> int:
    with await asyncio.to_thread(_start, arguments) as child:
        try:
            while (status := child.poll()) is None:  # noqa: ASYNC110  # Windows's selector loop cannot wait
                await asyncio.sleep(POLL_INTERVAL_S)
            return status
        finally:
            child.kill()  # it has nothing to save


def _start(arguments: ConsoleArguments) -> "subprocess.Popen[bytes]":
    """It ends when its input closes, as that does however the daemon dies."""
    command = [sys.executable, "-P", "-m", "emdaq.cli.console_process", arguments.model_dump_json()]
    return subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
