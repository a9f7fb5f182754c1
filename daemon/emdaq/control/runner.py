"""Opens, conducts and closes a system's runs, one at a time. Each ends safe, however it ends."""

import asyncio
from concurrent.futures import Future
from functools import partial

from emdaq.acquisition import watchdog
from emdaq.control.run_opening import open_acquisition
from emdaq.control.state_machine import StateMachine
from emdaq.control.station_file import Station, SystemParts
from emdaq.control.system_status import SystemStatus
from emdaq.hardware.errors import Inhibited
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.mqtt.outbox import Outbox
from emdaq.protocol.messages import Progress, Prompt, State
from emdaq.recording.log import LogDeleted
from emdaq.recording.persistent_state import PersistentState, Unfinished
from emdaq.runtime.clock import StationClock
from emdaq.runtime.tasks import first_to_end
from emdaq.survey.plan import Procedure
from emdaq.survey.run import Run
from emdaq.survey.run_control import RunControl
from emdaq_drivers.roles import DeviceError
from emdaq_dsp.stream import Event


class Runner:
    """Has a system's run, from the opening of its files to their closing."""

    def __init__(
        self,
        station: Station,
        clock: StationClock,
        outbox: Outbox,
        status: SystemStatus,
        gate: SafetyGate | NoSource,
        machine: StateMachine,
        memory: PersistentState,
    ) -> None:
        self.run: RunControl | None = None
        self.progress: Progress | None = None
        self.closed_whole = True
        """Whether all that the last run read was stored."""
        self.warn, self.set_condition = status.warn, status.set_condition
        self._station = station
        self._clock = clock
        self._outbox = outbox
        self._status = status
        self._gate = gate
        self._machine = machine
        self._memory = memory
        self._task: asyncio.Task[None] | None = None
        self._stop_wanted = asyncio.Event()
        self._stop_reason = "stopped"
        self._last_writers: list[Future[None]] = []

    @property
    def active(self) -> bool:
        return self._task is not None and not self._task.done()

    @property
    def ending(self) -> bool:
        return self.run is None or self._stop_wanted.is_set()

    @property
    def disk_is_stalled(self) -> bool:
        """Whether the last run is still waiting to write its end."""
        return not all(writer.done() for writer in self._last_writers)

    async def open(self, parts: SystemParts, name: str | None, resumes: Unfinished | None) -> RunControl:
        """Recording begins at once. Follow this with `conduct`."""
        acquisition, feed = await open_acquisition(
            self._station,
            parts,
            self._clock,
            self._status,
            self._outbox.announce,
            name,
            resumes.run if resumes else None,
        )
        run = RunControl(acquisition, feed, resumes)
        if resumes:
            acquisition.note(Event("gap", 0, {"after_run": resumes.run}))
            if resumes.flight:
                run.mark("flight", resumes.flight, 0)
        return run

    def conduct(self, run: RunControl, procedure: Procedure) -> None:
        self.run, self.progress = run, None
        self._status.begin_run(run)
        self._stop_wanted.clear()
        self._task = asyncio.create_task(self._conduct(run, procedure))

    def request_stop(self, reason: str = "stopped") -> None:
        """Current ends at once; the run then closes by itself."""
        self._gate.permit(False)
        self._stop_reason = reason
        self._stop_wanted.set()

    async def stop(self, reason: str = "stopped") -> None:
        self.request_stop(reason)
        if self._task:
            await asyncio.wait([self._task])

    # For the run.

    def ask_crew(self, prompt: Prompt) -> None:
        self._machine.enter(State.PAUSED, prompt.text, prompt)

    def show_progress(self, progress: Progress, site: str | None) -> None:
        self.progress = progress
        self._memory.amend(done=progress.done, site=site)
        self._status.show(progress=progress)

    async def _conduct(self, run: RunControl, procedure: Procedure) -> None:
        errors: list[Exception] = []
        warning = asyncio.create_task(
            watchdog.keep_warning(run.acquisition, partial(self.set_condition, "stall"))
        )
        try:
            if not self._stop_wanted.is_set():
                await first_to_end(
                    procedure.conduct(Run(run, self, self._gate)),
                    watchdog.watch(run.acquisition),
                    run.measurements.keep_recording(),
                    run.feed.over.wait(),
                    self._stop_wanted.wait(),
                )
        except Inhibited as error:  # its cause has been told, or is about to be
            await asyncio.sleep(0)
            errors += [] if self._stop_wanted.is_set() else [error]
        except Exception as error:
            errors.append(error)
        except asyncio.CancelledError:
            errors.append(RuntimeError("the run was cancelled"))
        finally:
            finished = not self._stop_wanted.is_set()
            self.request_stop(self._stop_reason)
            self._report(*errors, *run.feed.errors)
            await self._make_safe_and_close(run)
            warning.cancel()
            self.set_condition("stall", None)
            if finished and self._machine.state is not State.FAULT:
                self._memory.remember(None)
            self._machine.enter(State.IDLE, "finished" if finished else self._stop_reason)

    async def _make_safe_and_close(self, run: RunControl) -> None:
        try:
            await self._gate.make_safe()
        except Exception as error:
            self._machine.fail(error)
        self.run = None
        self._status.end_run()
        acquisition, told = run.acquisition, len(run.feed.errors)
        if hung := await watchdog.stop_reading(acquisition):
            run.acquisition.digitiser.abandon()
        stalled = await watchdog.close_files(acquisition)
        self._last_writers = acquisition.writing
        self._outbox.announce(acquisition.files.folder, None)
        self._report(*run.feed.errors, *filter(None, (hung, stalled)))
        late = run.feed.errors[told:]
        self.closed_whole = not stalled and all(isinstance(error, DeviceError) for error in late)
        await self._stop_digitiser(run, failed=bool(hung or run.feed.errors))

    async def _stop_digitiser(self, run: RunControl, *, failed: bool) -> None:
        try:
            if not failed:
                return await run.acquisition.digitiser.call(lambda digitiser: digitiser.stop())
        except Exception as error:
            self._report(error)
        await run.acquisition.digitiser.close()

    def _report(self, *errors: Exception) -> None:
        for error in errors:
            self._machine.fail(error, follows=True)
            if isinstance(error, LogDeleted):  # what it had measured is gone, so there is nothing to take up
                self._memory.remember(None)
