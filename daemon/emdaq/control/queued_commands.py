"""What each command does that waits its turn: all but the halts."""

import time
from collections.abc import Callable

from emdaq.acquisition.monitoring import IdleMonitor
from emdaq.acquisition.watchdog import DISK_STALL_S
from emdaq.control.run_opening import plan_digest
from emdaq.control.runner import Runner
from emdaq.control.state_machine import StateMachine
from emdaq.control.station_file import Station, SystemParts
from emdaq.control.system_status import SystemStatus
from emdaq.hardware.device import Connection
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.protocol.messages import Command, Mark, State
from emdaq.protocol.states import Refusal
from emdaq.recording.permit import Rights
from emdaq.recording.persistent_state import PersistentState, Unfinished
from emdaq.runtime.background_writer import DiskStalled
from emdaq_dsp.notes import NOTE
from emdaq_dsp.settings import suggestion

Check = Callable[[], None]
"""Raises Refusal if a command that was right when it came is no longer."""


class QueuedCommands:
    """Carries out one system's commands. The caller sees that they come one at a time.

    A halt or a fault may come at any await, so each command is checked again just before it takes effect.
    """

    def __init__(
        self,
        station: Station,
        parts: SystemParts,
        status: SystemStatus,
        gate: SafetyGate | NoSource,
        machine: StateMachine,
        runner: Runner,
        memory: PersistentState,
        monitor: IdleMonitor,
    ) -> None:
        self.renewed_s = 0.0
        """When the lease was last renewed."""
        self._data_dir = station.data_dir
        self._attended = parts.source is not None and not station.unattended
        self._parts = parts
        self._status = status
        self._gate = gate
        self._machine = machine
        self._runner = runner
        self._memory = memory
        self._monitor = monitor

    async def carry_out(self, command: Command, check: Check) -> None:
        match command.command:
            case "arm":
                await self.arm(check)
            case "start":
                await self.start(check, command.name, command.site, command.preset)
                self._memory.permit.grant(Rights.SELF_START)
            case "continue":
                self._continue(check, command.site)
            case "repeat":
                self._repeat(check)
            case "reset":
                await self._reset(check)
            case "note" if self._runner.run:
                self._status.record(NOTE, {"text": command.text})
            case "note":
                raise Refusal("the run has ended")
            case "flight" | "line" | "fiducial" as mark:
                await self._mark(mark, command.name)

    async def arm(self, check: Check) -> None:
        check()
        await self._gate.make_safe()
        self._require_still(State.IDLE, check)
        self._machine.enter(State.ARMED, self.what_start_does())

    async def start(
        self, check: Check, name: str | None = None, site: str | None = None, preset: str | None = None
    ) -> None:
        if preset and preset not in self._parts.presets:
            raise Refusal(
                f"no preset '{preset}' suits this system; {suggestion(preset, self._parts.presets)}"
            )
        await self._monitor.stop()
        self._require_still(State.ARMED, check)
        resumes = self._resumable()
        if resumes and name in (None, resumes.name) and preset in (None, resumes.preset):
            name, preset = resumes.name, resumes.preset
        else:
            resumes = None
        parts = self._parts.presets.get(preset or "", self._parts)
        run = await self._runner.open(parts, name, resumes)
        run.site, folder = site, run.acquisition.files.folder.name
        self._runner.conduct(run, parts.procedure)
        if resumes:
            self._memory.amend(run=folder)
        try:
            self._require_still(State.ARMED, check)
        except Refusal:
            await self._runner.stop()
            raise
        if not resumes:
            plan = plan_digest(self._parts)
            self._memory.remember(Unfinished(run=folder, name=name, plan=plan, preset=preset))
        self.renewed_s = time.monotonic()
        self._enter_running()
        if resumes:
            self._status.warn(f"this run takes up {resumes.run}, which was interrupted")

    def _continue(self, check: Check, site: str | None = None) -> None:
        check()
        if (run := self._runner.run) is None or self._runner.ending:
            raise Refusal("the run has ended")
        run.site = site or run.site
        self._enter_running()
        self._memory.permit.grant(Rights.SELF_START)
        run.resume()

    def _enter_running(self) -> None:
        self._machine.enter(State.RUNNING)
        self._machine.auto_restart = not self._attended

    def _require_still(self, state: State, check: Check) -> None:
        check()
        if self._machine.state is not state:
            raise Refusal(self._machine.reason or f"the system is now {self._machine.state}")

    def _repeat(self, check: Check) -> None:
        run, progress, prompt = self._runner.run, self._runner.progress, self._machine.prompt
        if not (run and progress and progress.done > (run.resumes.done if run.resumes else 0)):
            raise Refusal("no reading of this run has been finished that could be repeated")
        if not (prompt or run.repeats_later):
            raise Refusal("this system repeats only at a prompt, while the crew is still on the site")
        check()
        run.to_repeat.append(progress.done - 1)
        if prompt:
            self._continue(check)

    async def _mark(self, mark: Mark, name: str | None) -> None:
        run = self._runner.run
        now = await run.now() if run else 0
        if run is None or run is not self._runner.run:
            raise Refusal("the run has ended")
        run.mark(mark, name, now)
        self._memory.amend(flight=run.flight)
        self._status.publish()

    async def _reset(self, check: Check) -> None:
        check()
        self._machine.auto_restart = False
        await self.reconnect()
        check()
        self._machine.unlatch()
        self._machine.clear_fault(self.what_start_does())

    async def reconnect(self) -> None:
        await self._runner.stop()
        self._gate.clear_trip()
        for switch in self._parts.switches.values():
            switch.submit(Connection.close)  # with no wait, so that a hung box holds no other up
        await self._gate.make_safe()
        await self._monitor.stop()
        await self._parts.digitiser.close()
        await self._parts.digitiser.open()
        if self._runner.disk_is_stalled:
            raise DiskStalled(self._data_dir, DISK_STALL_S)

    def _resumable(self) -> Unfinished | None:
        unfinished = self._memory.unfinished
        return unfinished if unfinished and unfinished.plan == plan_digest(self._parts) else None

    def what_start_does(self) -> str | None:
        unfinished = self._resumable()
        if unfinished and unfinished.where:
            return f"{unfinished.run} broke off {unfinished.where}; start resumes it, stop drops it"
        return None
