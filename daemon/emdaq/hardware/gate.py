"""The one gate between a system's procedures and its source and switches."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, TypeVar

from emdaq.hardware.device import Device
from emdaq.hardware.duty import StoredDutyCycle
from emdaq.hardware.errors import Inhibited, SafetyError
from emdaq.hardware.limits import Limits
from emdaq.hardware.relays import Relays
from emdaq.hardware.step import Step
from emdaq.hardware.supervisor import SourceSupervisor
from emdaq.hardware.wiring import CURRENT_TERMINALS, Wiring
from emdaq.runtime.threads import call_in_loop, done_within
from emdaq_drivers.roles import DeviceError, Drive, Shape, Source, Switch

Answer = TypeVar("Answer")

TIMER_MARGIN_S = 5.0
"""How long after its planned end, or its last renewal, a step is ended by force."""
DUTY_GRACE_S = 1.0
"""For the commands that begin and end a step."""
RENEW_INTERVAL_S = 0.2
LAST_READ_BACK_S = 1.0


class GateListener(Protocol):
    """Where the gate reports what it does and sees."""

    def record(self, kind: str, data: Mapping[str, Any]) -> None:
        """Told of each act."""

    def show_energised(self, energised: bool) -> None: ...

    def set_condition(self, key: str, warning: str | None) -> None: ...


class NoSource:
    """Stands in for the gate of a system that only listens, and so is always safe."""

    may_be_on, is_safe = False, True

    def start(self) -> None: ...

    def end(self) -> None: ...

    def permit(self, permitted: bool) -> None: ...

    def clear_trip(self) -> None: ...

    async def switch_off(self) -> None: ...

    async def make_safe(self) -> None: ...


class SafetyGate:
    """Passes current only while it is permitted, within the limits, and moves no relay under current.

    It is the event loop's side of a SourceSupervisor, which enforces the deadlines and does the switching.
    """

    def __init__(
        self,
        source: Device[Source],
        switches: Mapping[str, Device[Switch]],
        wiring: Wiring,
        limits: Limits,
        duty_file: Path,
        listener: GateListener,
        on_trip: Callable[[Exception], None],
    ) -> None:
        self.limits = limits
        self._source = source
        self._has_timer = source.driver.limits.has_timer
        self._wiring = wiring
        self._listener = listener
        self._duty = StoredDutyCycle(limits, duty_file)
        loop = asyncio.get_running_loop()
        self._supervisor = supervisor = SourceSupervisor(
            source,
            limits,
            lambda: call_in_loop(loop, self._show),
            lambda error: call_in_loop(loop, on_trip, error),
        )
        self._relays = Relays(switches, lambda: supervisor.may_be_on)
        self._permitted = self._ended = self._both_poles_joined = False
        self._step: Step | None = None
        self._duty_ends_s = math.inf

    @property
    def may_be_on(self) -> bool:
        """False only on a fresh read-back that the source is off."""
        return self._supervisor.may_be_on

    @property
    def is_safe(self) -> bool:
        return self._relays.all_open and not self.may_be_on

    @property
    def readings(self) -> Mapping[str, float]:
        """What the source last measured of itself in this step."""
        return self._step.readings if self._step else {}

    @property
    def drive(self) -> Drive:
        """Of the step under way."""
        if self._step is None:
            raise Inhibited
        return self._step.drive

    # For the system.

    def start(self) -> None:
        self._supervisor.start()

    def end(self) -> None:
        self._ended = True
        self._supervisor.end()
        self._duty.close()

    def permit(self, permitted: bool) -> None:
        """Taking the permission away switches off at once, from the supervisor's thread."""
        self._permitted = permitted
        self._supervisor.permit(permitted)

    def clear_trip(self) -> None:
        self._supervisor.clear_trip()

    async def switch_off(self) -> None:
        self._step, limit_s = None, self._source.call_limit_s
        try:
            if not await done_within(self._supervisor.switch_off(), limit_s):
                raise DeviceError(
                    f"{self._source.name} has not read back as off in {limit_s:g} s; use the hardware stop"
                )
        finally:
            self._show()
        self._listener.record("source.off", {})

    async def make_safe(self) -> None:
        """Source off, then relays open, both read back. Relays stay put while current may be flowing."""
        await self.switch_off()
        await self._relays.open_all()

    # For procedures.

    async def connect(self, electrodes: Mapping[str, int]) -> None:
        """Put these terminals on these electrodes, and open all other relays."""
        self._require_permission()
        wanted = self._wiring.relays_for(electrodes)
        if self._step:
            raise SafetyError("the source is on, and no relay may move under current")
        await self._look_for_current(self._source.call_limit_s)
        if self.may_be_on:
            await self.switch_off()
        self._both_poles_joined = electrodes.keys() >= set(CURRENT_TERMINALS)
        await self._relays.set(wanted, self._require_permission)
        self._listener.record("electrodes", dict(electrodes))

    @contextlib.asynccontextmanager
    async def current(
        self,
        shape: Shape,
        frequency_hz: float,
        current_a: float,
        duration_s: float,
        turns: int = 1,
        stream_time_s: Callable[[], float] = time.monotonic,
        latency_s: float = 0.0,
    ) -> AsyncIterator[Mapping[str, float]]:
        """Current flows inside this block only. Gives what the source measures of itself.

        The step is ended by force TIMER_MARGIN_S after `duration_s`. For a step with no planned end, give 0
        and run `keep_on`. `latency_s` is how late the samples can show that the step is over.
        """
        if objection := self.limits.objection(current_a):
            raise SafetyError(objection)
        time_limit_s = duration_s + TIMER_MARGIN_S
        if not 0 <= duration_s < math.inf:
            raise SafetyError(f"a step needs a length in seconds, not {duration_s}")
        await self._rest(duration_s)
        if self.may_be_on:  # it has fallen silent since the last step
            await self.switch_off()
        await self._duty.store_step(time_limit_s if self._has_timer and duration_s else math.inf)
        self._require_permission()
        if self._wiring.switches and not (self._both_poles_joined and self._relays.connected):
            raise SafetyError("terminals a and b are not both connected to an electrode")
        drive = Drive(shape, frequency_hz, current_a, self.limits.max_voltage_v, time_limit_s, turns)
        now_s, timer_due_s = time.monotonic(), stream_time_s() + duration_s + TIMER_MARGIN_S / 2
        longest_s = max(self._duty.longest_s(now_s), duration_s) + DUTY_GRACE_S + latency_s
        step = Step(
            drive, min(time_limit_s, longest_s), lambda: bool(duration_s) and stream_time_s() > timer_due_s
        )
        self._supervisor.begin(step)
        try:
            self._step, self._duty_ends_s = step, now_s + longest_s
            self._duty.switched_on(now_s)
            self._show()
            self._listener.record("source.starting", asdict(drive))
            await done_within(step.started, None)
            try:
                yield step.readings
            except DeviceError:
                await self._confirm(step)
                raise
            await self._confirm(step)
        except BaseException:
            with contextlib.suppress(Exception):  # it must not hide the cause; making safe tries again
                await self.switch_off()
            raise
        await self.switch_off()

    async def keep_on(self, renew: Callable[[Any, float], None]) -> None:
        """Never returns. Keeps moving the step's deadline on; `renew` does so for the driver's own timer."""
        step = self._step
        assert step is not None
        while True:
            await asyncio.sleep(RENEW_INTERVAL_S)
            timer_s = time.monotonic() + TIMER_MARGIN_S
            await self.adjust(lambda source: renew(source, TIMER_MARGIN_S))
            step.timer_s, step.deadline_s = timer_s, min(timer_s, self._duty_ends_s)

    async def adjust(self, action: Callable[[Any], Answer]) -> Answer:
        """Call the source's driver for something that starts no current, such as a calibration coil."""
        self._require_permission()
        return await self._source.call(action)

    def check_measured(self, current_a: float) -> None:
        """A generator cannot know what its amplifier sends; the shunts can."""
        if excess := self.limits.excess(current_a):
            raise SafetyError(excess)

    async def _look_for_current(self, limit_s: float = LAST_READ_BACK_S) -> None:
        """Ask the instrument now, as someone may just have pressed its output key. That trips the gate."""
        await done_within(self._supervisor.read_back(), limit_s)

    async def _confirm(self, step: Step) -> None:
        """Without a last read-back, the routine `off` would hide a hand that had just switched off."""
        if not step.error:
            await self._look_for_current()
        if step.error:
            raise step.error

    async def _rest(self, length_s: float) -> None:
        if length_s > self._duty.allowed_s:
            raise SafetyError(
                f"a step of {length_s:.3g} s is longer than the {self._duty.allowed_s:.3g} s that max_duty "
                "allows in duty_window_s; shorten it"
            )
        if rest_s := self._duty.rest_s(time.monotonic(), length_s):
            self._listener.set_condition(
                "duty", "the source is resting for its duty limit, and will start by itself"
            )
            try:
                await asyncio.sleep(rest_s)
            finally:
                self._listener.set_condition("duty", None)

    def _require_permission(self) -> None:
        if not self._permitted:
            raise Inhibited

    def _show(self) -> None:
        if self._ended:
            return
        if not self.may_be_on:
            self._duty.switched_off(time.monotonic())
        self._listener.show_energised(self._supervisor.energised)
        warning = (
            f"{self._source.name} does not read back as off; treat its cables as live, and check its link"
        )
        self._listener.set_condition("read-back", warning if self._supervisor.unconfirmed else None)
