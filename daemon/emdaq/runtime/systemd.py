"""Readiness and the watchdog, by systemd's notification protocol. Does nothing when run otherwise."""

import asyncio
import contextlib
import logging
import os
import socket
import sys

log = logging.getLogger(__name__)

FEEDS_PER_TIMEOUT = 4


def notify(message: str) -> None:
    if sys.platform != "win32" and (address := os.environ.get("NOTIFY_SOCKET")):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
                line.setblocking(False)
                line.sendto(message.encode(), f"\0{address[1:]}" if address[0] == "@" else address)
        except OSError as error:
            log.warning("cannot tell systemd %s: %s", message, error)


def keeps_our_log() -> bool:
    """Whether standard error goes to the journal, which other users can read."""
    with contextlib.suppress(OSError):
        log_file = os.fstat(2)
        if os.environ.get("JOURNAL_STREAM") == f"{log_file.st_dev}:{log_file.st_ino}":
            return True
    return "NOTIFY_SOCKET" in os.environ and not os.isatty(2)


async def feed_watchdog() -> None:
    """Never returns. It runs in the event loop, so a loop that hangs gets the daemon restarted."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    if not (ours and timeout_us.isdecimal() and int(timeout_us)):
        await asyncio.Event().wait()
    while True:
        notify("WATCHDOG=1")
        await asyncio.sleep(int(timeout_us) / 1e6 / FEEDS_PER_TIMEOUT)
