"""The process in which a daemon's console runs."""

import asyncio
import logging
import os
import signal
import sys
import threading

from emdaq.cli import terminal
from emdaq.console.server import serve_console
from emdaq.console.tokens import FILE_NAME, kept_token
from emdaq.runtime import systemd
from emdaq.service.console_companion import ConsoleArguments
from emdaq_dsp.errors import InputError


def _end_with_the_daemon() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the crew must see the daemon make safe
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    arguments = ConsoleArguments.model_validate_json(sys.argv[1])
    with terminal.as_service():
        token, path = kept_token(arguments.data_dir), arguments.data_dir / FILE_NAME
        shown = f"TOKEN (in place of TOKEN, put the content of {path})" if systemd.keeps_our_log() else token
        try:
            terminal.run_async(
                serve_console(
                    arguments.broker,
                    arguments.station,
                    arguments.views,
                    arguments.where,
                    token,
                    asyncio.Event(),
                    shown,
                )
            )
        except InputError as error:
            logging.getLogger("emdaq").error("%s", error)
            sys.exit(2)


if __name__ == "__main__":
    main()
