"""The commands that make a system safer: `estop`, `stop` and `pause`. They never queue, in any state."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from emdaq.control.runner import Runner
from emdaq.control.state_machine import StateMachine
from emdaq.hardware.errors import SafetyError
from emdaq.hardware.gate import NoSource, SafetyGate
from emdaq.protocol.messages import Halt, State
from emdaq.protocol.states import Refusal
from emdaq.recording.permit import Rights
from emdaq.recording.persistent_state import SAVE_LIMIT_S, PersistentState
from emdaq.runtime.background_writer import DiskStalled

EMERGENCY = "emergency stop; reset when it is safe to go on"


class Halts:
    """Carries out one system's `estop`, `stop` and `pause`.

    Each halt ends the current before its first wait, and cancels the commands that came before it.
    """

    def __init__(
        self,
        gate: SafetyGate | NoSource,
        machine: StateMachine,
        runner: Runner,
        memory: PersistentState,
        starts_by_itself: bool,
    ) -> None:
        """`starts_by_itself` says that a restart would energise, so that a halt must also be stored."""
        self._gate = gate
        self._machine = machine
        self._runner = runner
        self._memory = memory
        self._starts_by_itself = starts_by_itself
        self._count = self._under_way = 0
        self._last = ""
        self._none_under_way = asyncio.Event()
        self._none_under_way.set()

    def guard(self) -> Callable[[], None]:
        """Gives a check that refuses once a halt has come after this call."""
        count = self._count

        def require_no_halt() -> None:
            if count != self._count:
                raise Refusal(f"not carried out, as {self._last} came after it")

        return require_no_halt

    def overtake(self, cause: str) -> None:
        self._count, self._last = self._count + 1, cause

    async def finished(self) -> None:
        while self._under_way:
            await self._none_under_way.wait()

    async def carry_out(self, verb: Halt) -> None:
        """Raises Refusal if it cannot confirm that all is safe, and will stay so."""
        run = self._runner.run
        if verb == "pause" and isinstance(self._gate, NoSource) and not (run and run.can_pause):
            raise Refusal("nothing that can be paused is under way; use stop")
        with self._halting("an emergency stop" if verb == "estop" else f"a {verb}"):
            self._memory.permit.limit_to(Rights.ARM)
            if verb == "estop":
                await self._emergency_stop()
            elif verb == "stop":
                await self._stop()
            else:
                await self._pause("paused by command")
        await self._require_stored()

    async def pause_for_lease(self, lease_s: float) -> None:
        cure = "open the console or run `emdaq ctl hold`, then continue"
        with self._halting("the end of the lease"), contextlib.suppress(Refusal):
            await self._pause(f"the lease lapsed: no operator contact for {lease_s:g} s; {cure}")

    async def make_safe(self) -> None:
        """If that fails, the system goes to `fault`."""
        try:
            await self._gate.make_safe()
        except Exception as error:
            self._machine.fail(error)
            self._runner.request_stop()
            raise Refusal(self._machine.reason) from error

    @contextlib.contextmanager
    def _halting(self, cause: str) -> Iterator[None]:
        self._gate.permit(False)
        self._machine.auto_restart = False
        self.overtake(cause)
        self._under_way += 1
        self._none_under_way.clear()
        try:
            yield
        finally:
            self._under_way -= 1
            if not self._under_way:
                self._none_under_way.set()

    async def _emergency_stop(self) -> None:
        self._machine.fail(SafetyError(EMERGENCY))
        self._runner.request_stop()
        await self.make_safe()

    async def _stop(self) -> None:
        machine = self._machine
        had_fault = machine.state is State.FAULT
        if not had_fault:
            self._memory.remember(None)
        self._runner.request_stop()
        await self.make_safe()
        if had_fault:
            return
        await self._runner.stop()
        if machine.state is State.FAULT:
            raise Refusal(machine.reason)
        machine.enter(State.IDLE, "stopped")

    async def _pause(self, reason: str) -> None:
        machine, run = self._machine, self._runner.run
        attempt = run.attempt if run else None
        if run:
            run.pause()
        if machine.state is State.ARMED:
            machine.enter(State.IDLE, reason)
        await self.make_safe()
        if attempt:
            await asyncio.wait([attempt])
        if machine.state is State.RUNNING:
            machine.enter(State.PAUSED, reason)

    async def _require_stored(self) -> None:
        try:
            await self._memory.permit.saved(SAVE_LIMIT_S)
        except (OSError, DiskStalled) as error:
            if self._starts_by_itself:
                cause = error.strerror if isinstance(error, OSError) else error
                raise Refusal(
                    f"the current is off, but that is not stored ({cause}), so a restart may switch it on "
                    "again; use the hardware stop"
                ) from None
