"""Keeps one source off, except within a step that was asked for.

The supervisor has a thread of its own, which never calls a driver, the log, the disk or the event loop and
waits for none of them. It hands calls to the source's device. When that is stuck, it uses a spare one.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Literal

from emdaq.hardware.device import Connection, Device
from emdaq.hardware.errors import Inhibited, SafetyError, SourceLost, StillOn
from emdaq.hardware.limits import Limits
from emdaq.hardware.source_calls import (
    ReadBack,
    SourceCall,
    check_and_switch_off,
    energise,
    read_back,
    switch_off,
)
from emdaq.hardware.step import Step
from emdaq.runtime.threads import start_thread
from emdaq_drivers.roles import DeviceError, Source, SourceStatus, SourceTripped

TICK_S = 0.1
POLL_INTERVAL_S = 0.2
FRESH_S = 1.7
"""A read-back counts for this long, which leaves time to publish the change within 2 s."""
BLIND_S = 5.0
"""A step ends if its source gives no read-back for this long."""
SPARE_OFF_AFTER_S, SPARE_POLL_AFTER_S = 0.3, 1.0
RETRY_S = 0.5
LOST_S = 30.0
"""A source that is silent for this long may have been unplugged on purpose."""


@dataclass(eq=False)
class _Path:
    """One way to the instrument, with its one call under way."""

    device: Device[Source]
    call: Future[ReadBack] | None = None
    kind: Literal["off", "energise", "poll"] = "poll"
    since_s: float = -math.inf
    epoch: int = 0
    expects_off: bool = False
    retry_at_s: float = -math.inf
    failed_s: float = -math.inf
    """When the last attempt to switch off that failed had begun."""


class SourceSupervisor:
    """Switches one source on for a step and off at all other times, and reads it back.

    Its methods may be called from any thread, and never block. Nor may the two callbacks.
    """

    def __init__(
        self,
        source: Device[Source],
        limits: Limits | None,
        on_change: Callable[[], None],
        on_trip: Callable[[Exception], None],
    ) -> None:
        self._name = source.name
        self._main, self._spare = _Path(source), _Path(source.spare())
        self._limits = limits
        self._on_change = on_change
        self._on_trip = on_trip
        self._lock = threading.RLock()
        self._wake = threading.Event()
        self._ended = self._permitted = self._tripped = False
        self._step: Step | None = None
        self._epoch = 0  # counts changes of the output; a read-back from before the last one says nothing
        self._ours = True  # whether any current is the daemon's own, or was left by its last life
        self._read_off_s = -math.inf
        self._heard_s = math.inf  # when the source last answered, unless its loss has been told
        self._off_asked_s = -math.inf
        self._off_wanted_s: float | None = time.monotonic()
        self._off_waiters: list[tuple[float, Future[None]]] = []
        self._read_waiters: list[tuple[float, Future[None]]] = []
        self._failure: Exception | None = None

    @property
    def energised(self) -> bool:
        """False only on a fresh read-back that the output is off."""
        with self._lock:
            return bool(self._step) or self._starting or time.monotonic() - self._read_off_s > FRESH_S

    @property
    def may_be_on(self) -> bool:
        """As `energised`, but counted from the answer, so that a slow source can still be worked with."""
        with self._lock:
            fresh = (
                time.monotonic() - self._heard_s <= FRESH_S
                and 0 <= self._heard_s - self._read_off_s <= BLIND_S
            )
            return self.energised and (bool(self._step) or self._starting or not fresh)

    @property
    def unconfirmed(self) -> bool:
        """Whether switching off has been tried for a while, with no read-back."""
        wanted_s = self._off_wanted_s
        return wanted_s is not None and time.monotonic() - wanted_s > FRESH_S

    def start(self) -> None:
        """Its first act is to switch off."""
        start_thread(f"supervisor-{self._name}", self._supervise)

    def end(self) -> Future[None]:
        """Done once the source's connection is closed."""
        with self._lock:
            self._ended = True
        self._wake.set()
        return self._main.device.submit(Connection.close)

    def permit(self, permitted: bool) -> None:
        """Taking the permission away ends any step at once."""
        with self._lock:
            self._permitted = permitted
            if self._step and not permitted:
                self._end_step(Inhibited())

    def clear_trip(self) -> None:
        self._tripped = False

    def begin(self, step: Step) -> None:
        with self._lock:
            if self._tripped or not self._permitted or self._step:
                raise Inhibited
            step.started.set_running_or_notify_cancel()
            self._step = step
        self._wake.set()

    def read_back(self) -> Future[None]:
        """Done once a status that was asked for after now has been judged, or has failed."""
        return self._enlist(self._read_waiters)

    def switch_off(self) -> Future[None]:
        """Done once the output reads back as off. If it fails, the supervisor still goes on trying."""
        with self._lock:
            self._end_step(Inhibited())
            return self._enlist(self._off_waiters)

    def _enlist(self, waiters: list[tuple[float, Future[None]]]) -> Future[None]:
        future: Future[None] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            waiters.append((time.monotonic(), future))
            if self._ended:
                _resolve(waiters, math.inf, DeviceError(f"{self._name} is no longer supervised"))
        self._wake.set()
        return future

    @property
    def _starting(self) -> bool:
        main = self._main
        return bool(main.call and main.kind == "energise") or main.device.may_still_switch

    def _end_step(self, error: Exception) -> None:
        step, self._step = self._step, None
        if step:
            step.error = error
            if not step.started.done():
                step.started.set_exception(error)
        self._epoch += 1
        self._off_asked_s = time.monotonic()
        self._off_wanted_s = self._off_wanted_s or self._off_asked_s
        self._main.retry_at_s = self._spare.retry_at_s = -math.inf
        self._wake.set()

    def _trip(self, error: Exception) -> None:
        self._tripped = True
        self._end_step(error)
        self._on_trip(error)

    # The supervisor's thread.

    def _supervise(self) -> None:
        told = None
        while True:
            self._wake.clear()
            for path in (self._main, self._spare):
                path.device.abandon_if_hung()
            with self._lock:
                if self._ended:
                    return
                now_s = time.monotonic()
                for path in (self._main, self._spare):
                    self._collect(path, now_s)
                self._check_times(now_s)
                self._make_calls(now_s)
                news = self.energised, self.unconfirmed
            if news != told:
                told = news
                self._on_change()
            self._wake.wait(TICK_S)

    def _check_times(self, now_s: float) -> None:
        if now_s - self._heard_s > LOST_S:
            self._heard_s = math.inf
            self._on_trip(SourceLost(f"{self._name} has been silent for {LOST_S:g} s, perhaps on purpose"))
        step = self._step
        if step is None:
            if self.energised:
                self._off_wanted_s = self._off_wanted_s or now_s
        elif now_s > step.deadline_s:
            self._trip(self._overdue())
        elif now_s - step.heard_s > BLIND_S:
            self._trip(DeviceError(f"{self._name}: no read-back for {BLIND_S:g} s; check its cable"))

    def _make_calls(self, now_s: float) -> None:
        main, spare, step = self._main, self._spare, self._step
        if self._off_wanted_s is not None:
            self._try_switching_off(now_s, self._off_wanted_s)
        elif main.call:
            if not step and now_s - main.since_s > SPARE_POLL_AFTER_S and self._poll_is_due(spare, now_s):
                self._call(spare, "poll", read_back)
        elif step and not step.started.done():
            if not (spare.call or self._starting):  # or a late `off` could land in this step
                self._ours, self._read_off_s, step.deadline_s = True, -math.inf, now_s + step.limit_s
                step.timer_s = now_s + step.drive.time_limit_s
                self._call(main, "energise", energise(step.drive, lambda: self._step is step))
        elif self._poll_is_due(main, now_s):
            self._call(main, "poll", read_back)

    def _poll_is_due(self, path: _Path, now_s: float) -> bool:
        return not path.call and (bool(self._read_waiters) or now_s - path.since_s >= POLL_INTERVAL_S)

    def _try_switching_off(self, now_s: float, wanted_s: float) -> None:
        main, spare = self._main, self._spare
        urgent = self._ours or bool(self._off_waiters)
        self._free_stuck_paths(now_s, urgent and spare.failed_s >= wanted_s)
        if not main.call and now_s >= main.retry_at_s:
            # A source that should be off is asked first, or `off` would hide a hand on its front panel.
            ask_first = not (urgent and self.energised)
            self._call(main, "off", check_and_switch_off if ask_first else switch_off)
        stuck = main.call and now_s - max(wanted_s, main.since_s) > SPARE_OFF_AFTER_S
        if (stuck or (urgent and main.failed_s >= wanted_s)) and not spare.call and now_s >= spare.retry_at_s:
            self._call(spare, "off", switch_off)

    def _free_stuck_paths(self, now_s: float, spare_has_failed: bool) -> None:
        """A call from before the request to switch off is given up, where it stands in the way."""
        main, spare = self._main, self._spare
        older = spare.kind == "poll" or spare.since_s < self._off_asked_s
        if spare.call and older and main.call and now_s - spare.since_s > SPARE_OFF_AFTER_S:
            spare.device.abandon()
            spare.call = None
        # A serial port, or an instrument that takes one connection, leaves the spare no way in.
        if (
            spare_has_failed
            and main.call
            and main.kind == "poll"
            and now_s - main.since_s > SPARE_POLL_AFTER_S
        ):
            main.device.abandon()
            main.call = None

    def _call(self, path: _Path, kind: Literal["off", "energise", "poll"], work: SourceCall) -> None:
        path.kind, path.since_s, path.epoch = kind, time.monotonic(), self._epoch
        path.expects_off = not self._ours
        path.call = path.device.submit(work, switches=kind == "energise")
        path.call.add_done_callback(lambda _: self._wake.set())
        if path is self._spare:  # some instruments take one connection only
            path.device.submit(lambda connection: connection.close())

    def _collect(self, path: _Path, now_s: float) -> None:
        if not (path.call and path.call.done()):
            return
        call, path.call = path.call, None
        outcome: ReadBack | Exception
        try:
            outcome = call.result()
        except Exception as error:
            outcome = error
        if isinstance(outcome, ReadBack):
            self._heard_s = now_s
        if path.kind == "off":
            self._judge_off(path, outcome, now_s)
        elif isinstance(outcome, SourceTripped):
            self._trip(SafetyError(str(outcome)))
        elif path.epoch == self._epoch:
            self._judge(outcome, path.kind == "energise", now_s)
        elif path.expects_off and isinstance(outcome, ReadBack) and outcome.status.on:
            self._foreign_current()
        _resolve(self._read_waiters, path.since_s)

    def _judge_off(self, path: _Path, outcome: ReadBack | Exception, now_s: float) -> None:
        path.retry_at_s = now_s + RETRY_S
        seen_on = outcome.was_on if isinstance(outcome, ReadBack) else isinstance(outcome, StillOn)
        if seen_on and path.expects_off and not self._ours:
            self._foreign_current()
        if isinstance(outcome, ReadBack) and not self._starting:
            self._epoch += 1
            self._ours, self._read_off_s, self._off_wanted_s = False, outcome.asked_s, None
            self._main.retry_at_s = self._spare.retry_at_s = -math.inf
            return _resolve(self._off_waiters, math.inf)
        if isinstance(outcome, Exception):
            if path.epoch == self._epoch:  # the other path has not confirmed it meanwhile
                self._read_off_s = -math.inf
            if path is self._main or self._failure is None:
                self._failure = outcome
        elif self._main.device.may_still_switch:
            cure = "use the hardware stop, then restart emdaq"
            self._failure = DeviceError(f"{self._name}: its driver has not returned from `energise`; {cure}")
        else:
            return  # the main path's own `off` follows its `energise`
        path.failed_s = path.since_s
        _resolve(self._off_waiters, min(self._main.failed_s, self._spare.failed_s), self._failure)

    def _judge(self, outcome: ReadBack | Exception, starting: bool, now_s: float) -> None:
        step = self._step
        if step and (starting or step.started.done()):
            if error := outcome if isinstance(outcome, Exception) else self._objection(step, outcome.status):
                return self._trip(error)
            assert isinstance(outcome, ReadBack)
            step.readings, step.heard_s = outcome.status.readings, now_s
            if starting:
                step.deadline_s = outcome.asked_s + step.limit_s
                step.started.set_result(None)
        elif isinstance(outcome, ReadBack):
            if outcome.status.on:
                self._foreign_current()
            else:
                self._read_off_s = outcome.asked_s

    def _objection(self, step: Step, status: SourceStatus) -> Exception | None:
        if status.faults:
            return SafetyError(f"{self._name}: {', '.join(status.faults)}")
        if not status.on and time.monotonic() >= step.timer_s:
            return self._overdue()
        if not (status.on or step.timer_is_due()):
            return SafetyError(
                f"{self._name} went off in the middle of a step: by hand, by its own protection, or by a "
                "restart; reset when it is safe to go on"
            )
        excess = self._limits and self._limits.excess(status.readings.get("current_a", 0.0))
        return SafetyError(excess) if excess else None

    def _overdue(self) -> DeviceError:
        cause = "the digitiser, the disk or the computer may have stalled"
        return DeviceError(f"{self._name} was switched off, as its step passed its deadline; {cause}")

    def _foreign_current(self) -> None:
        self._ours, self._read_off_s = True, -math.inf
        self._trip(
            SafetyError(
                f"{self._name} was found on, though emdaq had not asked for current; find out who switched "
                "it on, and reset when it is safe to go on"
            )
        )


def _resolve(
    waiters: list[tuple[float, Future[None]]], up_to_s: float, error: Exception | None = None
) -> None:
    """Answer those who asked up to this time."""
    count = sum(asked_s <= up_to_s for asked_s, _ in waiters)
    for _, future in waiters[:count]:
        if error:
            future.set_exception(error)
        else:
            future.set_result(None)
    del waiters[:count]
