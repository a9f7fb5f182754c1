"""What commands share: output, logging and a loop that stops on a signal."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, NoReturn, TypeVar

from emdaq.runtime.log_stream import non_blocking_output
from emdaq.runtime.threads import ThreadPerCall, call_in_loop
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")

STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
SUSPEND_SIGNALS = ("SIGTSTP", "SIGTTIN", "SIGTTOU")
EXIT_WAIT_S = 2.0


def log_to_stderr(*, service: bool = False) -> None:
    layout = "%(asctime)s %(message)s" if service else "%(levelname)s: %(message)s"
    logging.basicConfig(format=layout, datefmt="%H:%M:%S", force=True)
    logging.getLogger("emdaq").setLevel(logging.INFO if service else logging.WARNING)


def in_words(error: InputError | OSError) -> str:
    if isinstance(error, InputError):
        return f"emdaq: {error}"
    return f"emdaq: {error.filename or 'error'}: {error.strerror or error}"


def print_lines(lines: Iterable[bytes]) -> None:
    """Bytes, so that the output is UTF-8 whatever the terminal's code page."""
    for line in lines:
        sys.stdout.buffer.write(line + b"\n")
    sys.stdout.buffer.flush()


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Shown on a terminal, unless the results are scrolling past on it too."""
    if not sys.stderr.isatty() or sys.stdout.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def run_async(work: Coroutine[Any, Any, Answer]) -> Answer:
    # aiomqtt needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_default_executor(ThreadPerCall())
        return runner.run(work)


def signals(*names: str) -> list[signal.Signals]:
    """Those that this operating system has."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def run_until_signalled(work: Callable[[asyncio.Event], Coroutine[Any, Any, Answer]]) -> Answer:
    """Signals only ask the work to stop: nothing may cut short its making safe."""

    async def main() -> Answer:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        # A signal that is being ignored, as under nohup, stays so.
        heeded = [
            n for n in signals(*STOP_SIGNALS) if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN
        ]
        with _handled(heeded, lambda *_: call_in_loop(loop, stop.set)):
            return await work(stop)

    return run_async(main())


@contextlib.contextmanager
def as_service() -> Iterator[None]:
    """For a process that must keep answering: it cannot be suspended, and its output never blocks it."""

    def refuse(*_: object) -> None:
        log.warning("Ctrl-Z is ignored, as a suspended emdaq could not switch off; Ctrl-C ends it")

    with (
        non_blocking_output(),
        _handled(signals("SIGTSTP"), refuse),
        _handled(signals("SIGTTIN", "SIGTTOU"), signal.SIG_IGN),
    ):
        log_to_stderr(service=True)
        yield


def exit_past_threads(status: int) -> NoReturn:
    """Python would wait for ever for a thread that a driver has started and not ended."""
    if any(not thread.daemon for thread in threading.enumerate() if thread is not threading.main_thread()):
        timer = threading.Timer(EXIT_WAIT_S, os._exit, [status])
        timer.daemon = True
        timer.start()
    sys.exit(status)


@contextlib.contextmanager
def _handled(numbers: Iterable[signal.Signals], handler: Any) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
