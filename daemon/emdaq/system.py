"""One survey system: obeys commands, carries out runs, always ends them safe, and wins its devices back."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from emdaq.bulletin import Bulletin
from emdaq.carry_over import CarryOver, Unfinished
from emdaq.clock import StationClock
from emdaq.faults import Faults
from emdaq.monitoring import IdleMonitor
from emdaq.mqtt.link import Link
from emdaq.mqtt.messages import Command, Mark, State, Verb
from emdaq.mqtt.replay import Replayer
from emdaq.procedures import Procedure
from emdaq.run import Run
from emdaq.run_opening import open_run, plan_digest
from emdaq.safety import SafetyError, SafetyGate
from emdaq.states import Refusal, require_allowed
from emdaq.station_file import Station, SystemParts
from emdaq.tasks import Backoff, first_to_end
from emdaq_drivers.roles import Measurement
from emdaq_dsp.notes import NOTE
from emdaq_dsp.settings import suggestion

EMERGENCY = "emergency stop; reset when it is safe to go on"
LAPSED = "the lease lapsed, as nobody was attending; open the console or run `emdaq ctl hold`, then continue"
SHUTTING_DOWN = "the daemon is shutting down"
GLANCE_S = 0.05


class System:
    def __init__(self, station: Station, parts: SystemParts, link: Link, clock: StationClock) -> None:
        self.name = parts.plan.name
        self._station = station
        self._parts = parts
        self._link = link
        self._clock = clock
        self._attended = parts.source is not None and not station.unattended
        self._gate = SafetyGate(parts.source, parts.switches, parts.plan.wiring, parts.plan.limits)
        self._memory = CarryOver(station.data_dir, self.name)
        lease_s = station.lease_s if self._attended else None
        self._news = Bulletin(parts, lease_s, link, self._gate, self._memory)
        self._gate.note, self._gate.set_condition = self._news.note, self._news.set_condition
        self.set_condition = self._news.set_condition
        self._faults = Faults(self.name, station.data_dir, self._news, self._gate, self._memory)
        self._replayer = Replayer(self.name, station.data_dir, link)
        self._monitor = IdleMonitor(
            parts.digitiser, parts.plan.settings, lambda seen: self._news.publish([seen], None)
        )
        self._turn = asyncio.Lock()  # one command at a time; only the emergency stop does not queue
        self._stop_wanted = asyncio.Event()
        self._emergencies = 0
        self._shutting_down = False
        self._run_task: asyncio.Task[None] | None = None
        self._watch_task: asyncio.Task[None] | None = None
        self._hold: str | None = None
        self._goes_on = parts.autostart
        """Whether a run is to begin by itself once the devices answer, unless a fault is latched."""
        self._retry = Backoff(0.2, 15.0)
        self._renewed_at = 0.0

    @property
    def state(self) -> State:
        return self._news.state

    @property
    def energised(self) -> bool:
        return self._gate.energised

    async def start_up(self) -> None:
        """Greet the devices and make safe whatever a crash left on."""
        await self._recover()
        self._watch_task = asyncio.create_task(self._keep_watch())

    async def shut_down(self) -> None:
        self._shutting_down = True
        self._stop_wanted.set()
        if self._watch_task:
            await self._watch_task
        async with self._turn:
            await self._stop()
            if self.state is State.FAULT:
                await self._faults.end_safe()  # one more try, in case the device is back
            await self._close_devices()
        await self._replayer.stop()
        await self._memory.saved()

    def hold(self, reason: str | None) -> None:
        """End any run as `stop` does, and refuse to begin another until the reason is None again."""
        self._hold = reason
        if reason:
            self._stop_wanted.set()

    def measured(self, sensor: str, measurement: Measurement, arrived_s: float) -> None:
        if run := self._news.run:
            run.measured(sensor, measurement, arrived_s)

    async def obey(self, command: Command) -> None:
        """Raises Refusal if the command is not allowed now, or fails."""
        verb = command.command
        if verb == "replay":
            return self._replayer.begin()
        if verb == "monitor":
            return await self._show_samples()
        self._renewed_at = time.monotonic()
        if verb == "estop":
            return await self._emergency_stop()
        if verb == "renew":
            return None
        async with self._command():
            if self._shutting_down:
                raise Refusal(SHUTTING_DOWN)
            require_allowed(self.state, verb)
            if verb == "stop":
                return await self._stop_for_good()
            await self._carry_out_command(verb, command)
            if self.state is State.FAULT:
                raise Refusal(self._news.reason)

    async def _carry_out_command(self, verb: Verb, command: Command) -> None:
        match verb:
            case "arm":
                await self._arm()
            case "start":
                await self._start(command.name, command.site, command.preset)
            case "pause":
                await self._pause()
            case "continue":
                self._continue(command.site)
            case "repeat":
                self._repeat()
            case "reset":
                await self._reset()
            case "note" if self._news.run:
                self._news.note(NOTE, {"text": command.text})
            case "note":
                raise Refusal("the run has ended")
            case "flight" | "line" | "fiducial":
                await self._mark(verb, command.name)

    @contextlib.asynccontextmanager
    async def _command(self) -> AsyncIterator[None]:
        emergencies = self._emergencies
        async with self._turn:
            try:
                if emergencies != self._emergencies:
                    raise Refusal("overtaken by an emergency stop")
                yield
            except Refusal:
                raise
            except Exception as error:
                self._faults.enter(error)
                await self._stop_run()
                raise Refusal(self._news.reason) from error

    # Commands. After each await, an emergency stop may have put the system in fault.

    async def _arm(self) -> None:
        if self._hold:
            raise Refusal(self._hold)
        await self._gate.make_safe()
        self._news.enter(State.ARMED, self._what_start_does())

    async def _start(
        self, name: str | None = None, site: str | None = None, preset: str | None = None
    ) -> None:
        if self._shutting_down:
            raise Refusal(SHUTTING_DOWN)
        if self.state is not State.ARMED:
            return
        if self._hold:
            raise Refusal(self._hold)
        if preset and preset not in self._parts.presets:
            raise Refusal(
                f"no preset '{preset}' suits this system; {suggestion(preset, self._parts.presets)}"
            )
        self._stop_wanted.clear()
        await self._monitor.stop()
        resumes = self._resumable()
        if resumes and name in (None, resumes.name) and preset in (None, resumes.preset):
            name, preset = resumes.name, resumes.preset
        else:
            resumes = None
        parts, news = self._parts.presets.get(preset or "", self._parts), self._news
        run, folder = await open_run(self._station, parts, news, self._gate, self._clock, name, resumes)
        run.site = site
        news.begin_run(run, folder)
        begun = resumes or Unfinished(run="", name=name, plan=plan_digest(self._parts), preset=preset)
        self._memory.remember(begun.model_copy(update={"run": folder.name}))
        self._renewed_at, self._goes_on = time.monotonic(), not self._attended
        news.enter(State.RUNNING)
        if resumes:
            news.warn(f"this run takes up {resumes.run}, which was interrupted")
        self._run_task = asyncio.create_task(self._carry_out(run, parts.procedure))

    async def _pause(self, reason: str | None = None) -> None:
        run = self._news.run
        if run is None or not (run.can_pause or reason):
            raise Refusal("nothing that can be paused is under way; use stop")
        self._goes_on = False
        await run.pause()
        if self.state is State.RUNNING:
            self._news.enter(State.PAUSED, reason or "paused by command")

    def _continue(self, site: str | None = None) -> None:
        if run := self._news.run:
            run.site = site or run.site
            self._goes_on = not self._attended
            self._news.enter(State.RUNNING)
            run.resume()

    def _repeat(self) -> None:
        run, progress, prompt = self._news.run, self._news.progress, self._news.prompt
        if not (run and progress and progress.done > (run.resumes.done if run.resumes else 0)):
            raise Refusal("no reading of this run has been finished that could be repeated")
        if not (prompt or run.repeats_later):
            raise Refusal("this system repeats only at a prompt, while the crew is still on the site")
        run.to_repeat.append(progress.done - 1)
        if prompt:
            self._continue()

    async def _mark(self, mark: Mark, name: str | None) -> None:
        run = self._news.run
        now = await run.now() if run else 0
        if run is None or run is not self._news.run:
            raise Refusal("the run has ended")
        run.mark_by_crew(mark, name, now)
        self._memory.amend(flight=run.flight)
        self._news.publish_state()

    async def _show_samples(self) -> None:
        async with self._command():
            if self.state in (State.IDLE, State.ARMED) and not self._shutting_down:
                await self._monitor.request()

    async def _stop_for_good(self) -> None:
        self._goes_on, before = False, self.state
        await self._stop()
        if self.state is State.IDLE:
            self._memory.remember(None)
            self._news.enter(State.IDLE, "stopped")
        elif before is not State.FAULT:
            raise Refusal(self._news.reason)

    async def _stop(self) -> None:
        await self._stop_run()
        if self.state is State.ARMED:
            self._news.enter(State.IDLE, "stopped")

    async def _stop_run(self) -> None:
        self._stop_wanted.set()
        if self._run_task:
            await asyncio.wait([self._run_task])
            self._run_task = None

    async def _reset(self) -> None:
        emergencies, self._goes_on = self._emergencies, False
        await self._reconnect()
        if emergencies == self._emergencies:
            self._faults.unlatch()
            self._news.clear_fault(self._what_start_does())

    async def _reconnect(self) -> None:
        await self._stop_run()
        await self._close_devices()
        await self._gate.make_safe()
        await self._parts.digitiser.open()

    async def _emergency_stop(self) -> None:
        self._emergencies += 1
        self._stop_wanted.set()
        self._faults.enter(SafetyError(EMERGENCY))
        problem = await self._faults.end_safe()
        await self._memory.saved()
        if problem:
            raise Refusal(problem)

    def _resumable(self) -> Unfinished | None:
        unfinished = self._memory.unfinished
        return unfinished if unfinished and unfinished.plan == plan_digest(self._parts) else None

    def _what_start_does(self) -> str | None:
        unfinished = self._resumable()
        if unfinished and unfinished.where:
            return f"{unfinished.run} broke off {unfinished.where}; start resumes it, stop drops it"
        return None

    # What the system does unasked.

    async def _keep_watch(self) -> None:
        while not self._shutting_down:
            await asyncio.sleep(GLANCE_S)
            if self.state is State.FAULT and (self.energised or not self._faults.latch) and self._retry.due():
                await self._recover()
            elif self._lease_lapsed():
                with contextlib.suppress(Refusal):
                    async with self._command():
                        if self._lease_lapsed():
                            await self._pause(LAPSED)

    def _lease_lapsed(self) -> bool:
        unheard_s = time.monotonic() - self._renewed_at
        return self._attended and self.state is State.RUNNING and unheard_s > self._station.lease_s

    async def _recover(self) -> None:
        """Reconnect and make safe. Only a fault that a lost device alone caused is cleared."""
        starting = self._watch_task is None
        with contextlib.suppress(Refusal):
            async with self._command():
                if not (starting or self.state is State.FAULT):
                    return
                await self._reconnect()
                if self._faults.latch:
                    return self._news.enter(State.FAULT, self._faults.latch)
                self._news.clear_fault(
                    self._what_start_does() or (None if starting else "the devices are back")
                )
                if self._goes_on and not self._shutting_down:
                    await self._arm()
                    await self._start()
        self._retry.tried()

    # A run.

    async def _carry_out(self, run: Run, procedure: Procedure) -> None:
        error: Exception | None = None
        try:
            if not self._stop_wanted.is_set():
                await first_to_end(
                    procedure.conduct(run),
                    self._gate.watch(),
                    run.time_measurements(),
                    run.stream_over.wait(),
                    self._stop_wanted.wait(),
                )
        except Exception as failure:
            error = failure
        except asyncio.CancelledError:
            error = RuntimeError("the run was cancelled")
        finally:
            finished = not self._stop_wanted.is_set()
            self._gate.armed = False
            await self._faults.end_safe(error or run.stream_error)
            await self._close_run(run)
            if self.state is not State.FAULT:
                self._goes_on = False
                if finished:
                    self._memory.remember(None)
                self._news.enter(State.IDLE, "finished" if finished else self._hold or "stopped")

    async def _close_run(self, run: Run) -> None:
        self._news.run = None
        await asyncio.to_thread(run.acquisition.stop)
        assert self._news.folder is not None
        self._link.outbox.announce(self._news.folder, None)
        try:
            if run.stream_error:
                raise run.stream_error
            await run.digitiser.call(lambda digitiser: digitiser.stop())
        except Exception as error:
            await run.digitiser.close()
            if self.state is not State.FAULT:
                self._faults.enter(error)

    async def _close_devices(self) -> None:
        await self._monitor.stop()
        await asyncio.gather(*(device.close() for device in self._parts.devices))
