"""One survey system's life: it starts, takes commands in turn, recovers from passing faults, and ends."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from emdaq.acquisition.monitoring import IdleMonitor
from emdaq.acquisition.watchdog import DISK_STALL_S
from emdaq.control.halts import Halts
from emdaq.control.queued_commands import Check, QueuedCommands
from emdaq.control.runner import Runner
from emdaq.control.state_machine import StateMachine
from emdaq.control.station_file import Station, SystemParts
from emdaq.control.system_status import SystemStatus
from emdaq.hardware.errors import SafetyError, SourceLost
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.mqtt.link import Link
from emdaq.mqtt.replay import Replayer
from emdaq.protocol.messages import Command, Halt, State
from emdaq.protocol.states import Refusal, require_allowed
from emdaq.recording.permit import Rights
from emdaq.recording.persistent_state import PersistentState
from emdaq.runtime.clock import StationClock
from emdaq.runtime.tasks import Backoff
from emdaq_drivers.roles import Measurement

SHUTTING_DOWN = "the daemon is shutting down"
NO_PERMIT = "it does not start by itself, as it was paused or stopped, or lost its source; send arm and start"
CHECK_INTERVAL_S = 0.05
EXIT_WAIT_S = 3.0
"""For a command that is under way, and again for the devices to close."""


class System:
    """One survey system: a method with its devices, under the crew's command.

    Takes commands one at a time. Those that make things safer go to `Halts`, and never queue.
    """

    def __init__(self, station: Station, parts: SystemParts, link: Link, clock: StationClock) -> None:
        self.name = name = parts.plan.name
        self.exit_problem: str | None = None
        """After `shut_down`: what a person must be told."""
        self.has_source = parts.source is not None
        self.started = asyncio.Event()
        self._station = station
        self._parts = parts
        self._attended = parts.source is not None and not station.unattended
        self._needs_permit = parts.source is not None and not station.simulated
        self._memory = memory = PersistentState(station.data_dir, name)
        self.status = status = SystemStatus(parts, station.lease_s if self._attended else None, link)
        self._gate: SafetyGate | NoSource = NoSource()
        if parts.source and (limits := parts.plan.limits):
            duty_file = station.data_dir / f"{name}.duty.json"
            self._gate = SafetyGate(
                parts.source, parts.switches, parts.plan.wiring, limits, duty_file, status, self._trip
            )
        self._machine = machine = StateMachine(station.data_dir, status, self._gate, memory)
        self._runner = Runner(station, clock, link.outbox, status, self._gate, machine, memory)
        self._halts = Halts(self._gate, machine, self._runner, memory, parts.autostart and self._needs_permit)
        self._replayer = Replayer(name, station.data_dir, link)
        self._monitor = IdleMonitor(parts.digitiser, parts.plan.settings, status)
        self._commands = QueuedCommands(
            station, parts, status, self._gate, machine, self._runner, memory, self._monitor
        )
        self._command_lock = asyncio.Lock()
        self._open_for_commands = asyncio.Event()
        self._watch_task: asyncio.Task[None] | None = None
        self._blocked: str | None = None
        self._retry = Backoff(0.2, 15.0)
        self.set_condition = status.set_condition
        machine.auto_restart = parts.autostart

    @property
    def state(self) -> State:
        return self._machine.state

    def supervise(self, earlier_fault: Exception | None) -> None:
        """Switch the source off, and watch it from now until `shut_down`."""
        self._gate.start()
        if earlier_fault:
            self._trip(earlier_fault)

    def start_up(self) -> None:
        """Greet the devices, make safe whatever a crash left on, and begin a run if it may."""
        self._watch_task = asyncio.create_task(self._keep_watch())

    async def wind_down(self) -> None:
        """End any run, safe. From now on only commands that make things safer are carried out."""
        if self._blocked == SHUTTING_DOWN:
            return
        self._blocked, self._machine.auto_restart = SHUTTING_DOWN, False
        was_running = self._runner.active
        await asyncio.gather(self._runner.stop(), self._halts.make_safe(), return_exceptions=True)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(EXIT_WAIT_S), self._command_lock:
                pass
        if self._watch_task:
            self._watch_task.cancel()
        await self._runner.stop()
        if self.state is State.ARMED:
            self._machine.enter(State.IDLE, "stopped")
        if was_running and not self._runner.closed_whole:
            self.exit_problem = "the end of its run was not stored; the log says why"
        await self._replayer.stop()
        await self._memory.flush()

    async def shut_down(self) -> None:
        """The last act of the daemon: switch off once more, and let go of the devices."""
        with contextlib.suppress(Exception):
            await self._gate.switch_off()
        if self._gate.may_be_on:
            self.exit_problem = "the source was not read back as off; switch it off by hand"
        self._gate.end()
        await self._memory.flush()
        self._memory.close()
        with contextlib.suppress(Exception):
            async with asyncio.timeout(EXIT_WAIT_S):
                await self._close_devices()

    def block_runs(self, reason: str | None) -> None:
        """End any run as `stop` does, and refuse to begin another until the reason is None again."""
        if self._blocked != SHUTTING_DOWN:
            self._blocked = reason
            if reason and not self._runner.ending:
                self._runner.request_stop(reason)

    def measured(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        if run := self._runner.run:
            run.measurements.add(sensor, measurement, arrived_s)

    async def halt(self, verb: Halt) -> None:
        """Acts before its first wait. Raises Refusal if it cannot confirm that all is safe."""
        await self._halts.carry_out(verb)

    async def handle(self, command: Command, require_unexpired: Check) -> None:
        """Any command but a halt. Raises Refusal if it is not allowed now, or fails."""
        verb = command.command
        if verb == "replay":
            return self._replayer.begin()
        if verb == "monitor":
            return await self._show_samples()
        self._commands.renewed_s = time.monotonic()
        if verb == "renew":
            return None
        require_no_halt = self._halts.guard()

        def check() -> None:
            require_no_halt()
            require_unexpired()
            if self._blocked and (verb != "reset" or self._blocked == SHUTTING_DOWN):
                raise Refusal(self._blocked)

        async with self._in_turn():
            require_allowed(self.state, verb)
            await self._commands.carry_out(command, check)
            if self.state is State.FAULT:
                raise Refusal(self._machine.reason)

    @contextlib.asynccontextmanager
    async def _in_turn(self) -> AsyncIterator[None]:
        await self._open_for_commands.wait()
        async with self._command_lock:
            await self._halts.finished()
            try:
                yield
            except Refusal:
                raise
            except Exception as error:
                self._machine.fail(error)
                self._runner.request_stop()
                raise Refusal(self._machine.reason) from error

    def _trip(self, error: Exception) -> None:
        """The supervisor has switched off, or has lost the source."""
        if isinstance(error, SourceLost):
            if self._machine.auto_restart and self._needs_permit:
                self._machine.auto_restart = False
                self._memory.permit.limit_to(Rights.ARM)
                self.status.warn(f"{error}, so the survey does not go on by itself; send arm and start")
            return
        self._machine.fail(error)
        self._runner.request_stop()
        if isinstance(error, SafetyError):
            self._halts.overtake("a safety fault")

    async def _show_samples(self) -> None:
        async with self._in_turn():
            if self.state in (State.IDLE, State.ARMED) and self._blocked != SHUTTING_DOWN:
                await self._monitor.request()

    async def _close_devices(self) -> None:
        try:
            await self._monitor.stop()
        finally:
            await asyncio.gather(*(device.close() for device in self._parts.devices))

    # What the system does unasked.

    async def _keep_watch(self) -> None:
        self._open_for_commands.set()  # those that wait get their turn after this
        await self._recover(starting=True)
        self.started.set()
        while self._blocked != SHUTTING_DOWN:
            if self._needs_recovery() and self._retry.due():
                await self._recover(starting=False)
            elif self._lease_lapsed():
                await self._halts.pause_for_lease(self._station.lease_s)
            await asyncio.sleep(CHECK_INTERVAL_S)

    def _needs_recovery(self) -> bool:
        return self.state is State.FAULT and not (self._machine.latch and self._gate.is_safe)

    def _lease_lapsed(self) -> bool:
        running = self.state is State.RUNNING and not self._runner.ending
        return (
            self._attended and running and time.monotonic() - self._commands.renewed_s > self._station.lease_s
        )

    async def _recover(self, *, starting: bool) -> None:
        """Reconnect and make safe. A fault that is not latched is then cleared."""
        machine, cause = self._machine, self._machine.reason
        with contextlib.suppress(Refusal):
            async with self._in_turn():
                if starting or self._needs_recovery():
                    await self._commands.reconnect()
                    await self._go_on(None if starting else cause)
        if self.state is not State.FAULT and self._runner.ending:
            machine.auto_restart = False
        self._retry.tried()

    async def _go_on(self, cause: str | None) -> None:
        machine, permit = self._machine, self._memory.permit
        if machine.auto_restart and self._needs_permit:
            await permit.saved(DISK_STALL_S)
        if machine.latch:
            return machine.enter(State.FAULT, machine.latch)
        if machine.auto_restart and self._needs_permit and permit.rights is not Rights.SELF_START:
            machine.auto_restart = False
            return machine.clear_fault(NO_PERMIT)
        machine.clear_fault(self._commands.what_start_does() or (cause and "the devices are back"))

        def check() -> None:
            if self._blocked or not machine.auto_restart:
                raise Refusal(self._blocked)

        await self._commands.arm(check)
        await self._commands.start(check)
        if cause:
            self.status.warn(f"the run before this one was ended by a fault: {cause}")
