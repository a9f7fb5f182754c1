"""The process that `companion` starts."""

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
from emdaq.service.console_companion import Brief
from emdaq_dsp.errors import InputError


def _end_with_the_daemon() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the crew must see the daemon make safe
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    brief = Brief.model_validate_json(sys.argv[1])
    with terminal.as_service():
        token, path = kept_token(brief.data_dir), brief.data_dir / FILE_NAME
        shown = f"TOKEN (in place of TOKEN, put the content of {path})" if systemd.keeps_our_log() else token
        try:
            terminal.run_async(
                serve_console(brief.broker, brief.station, brief.where, token, asyncio.Event(), shown)
            )
        except InputError as error:
            logging.getLogger("emdaq").error("%s", error)
            sys.exit(2)


if __name__ == "__main__":
    main()
