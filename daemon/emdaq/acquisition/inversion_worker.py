"""The process that inverts for a running station, and the daemon's handle on it.

Jobs and answers are pickled over its standard streams. It ends when its input closes, as that does however
the daemon dies.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emdaq_dsp.inversion.adapter import Adapter
    from emdaq_dsp.inversion.settings import InversionSettings
    from emdaq_dsp.messages import Result

NICENESS = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerError(Exception):
    """The worker's process has died."""


class Worker:
    """Starts the process, and gives it one job at a time."""

    def __init__(self) -> None:
        # Its own group keeps Ctrl-C away. Its own session would, on Linux, undo its low priority.
        apart: dict[str, Any] = {"process_group": 0}
        if sys.platform == "win32":
            apart = {
                "creationflags": subprocess.BELOW_NORMAL_PRIORITY_CLASS | subprocess.CREATE_NEW_PROCESS_GROUP
            }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            **apart,
        )

    def invert(
        self, soundings: "list[Result]", settings: "InversionSettings", adapter: "Adapter[Any]"
    ) -> list[bytes]:
        """Each model's JSON. Blocks."""
        assert self._process.stdin
        assert self._process.stdout
        try:
            pickle.dump((soundings, settings, adapter), self._process.stdin)
            self._process.stdin.flush()
            answer: list[bytes] | str = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerError("the inversion's process died") from None
        if isinstance(answer, str):
            raise ValueError(answer)
        return answer

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass  # leaving closes its pipes
        self._process.wait()


def _serve() -> None:
    if sys.platform != "win32":
        os.nice(NICENESS)
        with contextlib.suppress(OSError):  # when memory runs out, Linux is to take this and not the daemon
            Path("/proc/self/oom_score_adj").write_text("500")
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd signals all, but the last model is still wanted
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    from emdaq_dsp.inversion.models import invert

    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        soundings, settings, adapter = jobs.get()
        answer: list[bytes] | str
        try:
            answer = [
                model.model_dump_json().encode()
                for model in invert([(s,) for s in soundings], settings, {adapter.result_type: adapter})
            ]
        except Exception as error:
            answer = str(error) or repr(error)
        try:
            pickle.dump(answer, answers)
            answers.flush()
        except OSError:
            os._exit(0)


if __name__ == "__main__":
    _serve()
