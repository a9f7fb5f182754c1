"""The TEM procedure: for each segment, chooses the gain, measures the noise, then transmits and stacks."""

import asyncio
import contextlib
import functools
import math
from collections.abc import AsyncIterator, Mapping

import numpy as np
from pydantic import Field

from emdaq.hardware.errors import SafetyError
from emdaq.runtime.tasks import first_to_end
from emdaq.survey.gain import Gains
from emdaq.survey.plan import SystemPlan
from emdaq.survey.run import Run
from emdaq.survey.sites import SiteSettings, visit_sites
from emdaq_dsp.bounds import Count
from emdaq_dsp.tem import events
from emdaq_dsp.tem.events import Purpose
from emdaq_dsp.tem.feedback import TemStack
from emdaq_dsp.tem.gating import PEAK_TRANSIENTS
from emdaq_dsp.tem.results import TemSounding
from emdaq_dsp.tem.settings import SegmentPlan, TemSettings

SETTLE_PULSES = 4
"""Sent before stacking begins, so that every transient has the same pulses before it."""
PROBE_S = 0.5
"""A gain probe lasts about this long, so that a few sferics cannot decide the gain."""
MIN_PROBE_STACKS = 6
MIN_NOISE_STACKS = 16
BURST_S = 0.5
"""Allowed for each transient where the digitiser works in bursts."""


def probe_stacks(plan: SegmentPlan) -> int:
    """The number of transients from which the automatic gain is chosen."""
    return max(MIN_PROBE_STACKS, min(math.ceil(PROBE_S / plan.half_period_s), PEAK_TRANSIENTS))


class SoundingSettings(SiteSettings):
    """The `[procedure]` settings of a TEM survey."""

    cycles: int = Field(1, ge=1, le=100_000)
    """How often a sounding goes through its segments; more than 1 alternates them."""
    noise_every: Count = 1
    """Noise is measured, and automatic gains are tried afresh, on every so many soundings."""


class TemSurvey:
    """The procedure that takes a TEM sounding at each site."""

    def __init__(self, system: SystemPlan) -> None:
        self._method: TemSettings = system.settings
        self.settings = system.procedure_settings(SoundingSettings)
        plans = self._method.plans().values()
        self.fixed_gains = [plan.settings.gain for plan in plans if plan.settings.gain != "auto"]
        for number, plan in enumerate(plans, 1):
            key = f"settings.segments[{number}].current_a"
            system.require_drive("bipolar", plan.settings.current_a or 0.0, key)

    async def conduct(self, run: Run) -> None:
        columns = {name: channel.index for name, channel in self._method.channels.components.items()}
        gains = await Gains.of(run, columns)
        with run.collect(TemStack) as stacks:
            await visit_sites(
                run, self.settings, _Soundings(run, self._method, self.settings, gains, stacks).take
            )


class _Soundings:
    def __init__(
        self,
        run: Run,
        method: TemSettings,
        settings: SoundingSettings,
        gains: Gains,
        stacks: asyncio.Queue[TemStack],
    ) -> None:
        self._run = run
        self._plans = method.plans()
        self._shunt = method.channels.current
        self._settings = settings
        self._gains = gains
        self._stacks = stacks
        self._bursts = run.digitiser.driver.bursts
        self._chosen = {
            name: gains.lowest() if plan.settings.gain == "auto" else gains.fixed(plan.settings.gain)
            for name, plan in self._plans.items()
        }
        self._pending_stacks = 0  # stretches that have ended, and whose final stack has not come yet
        self._reached_target: set[str] = set()
        self._stacked: dict[str, int] = {}  # transients of this sounding's earlier cycles
        self._peaks: Mapping[str, float] = {}
        self._count = 0
        self._site: str | None = None

    async def take(self, site: str, repeat: bool) -> None:
        run, self._site = self._run, site
        recalibrate = repeat or self._count % self._settings.noise_every == 0
        self._count += 1
        self._reached_target.clear()
        if self._bursts:
            await self._await_pending_stacks()
        self._stacked.clear()
        for cycle in range(self._settings.cycles):
            for name, plan in self._plans.items():
                if recalibrate and cycle == 0:
                    await run.pausable(functools.partial(self._prepare, plan))
                if name not in self._reached_target:
                    await run.pausable(functools.partial(self._stack, plan, "signal", plan.settings.stacks))
        with run.collect(TemSounding) as soundings:
            run.mark(lambda index: events.close_event(index, site, repeat))
            if not self._settings.continuous:
                await self._await_pending_stacks()
                await soundings.get()

    async def _prepare(self, plan: SegmentPlan) -> None:
        own = plan.settings
        if own.gain == "auto" and self._gains.adjustable:
            self._chosen[own.name] = self._gains.lowest()
            await self._stack(plan, "probe", MIN_PROBE_STACKS if self._bursts else probe_stacks(plan))
            await self._await_pending_stacks()
            self._chosen[own.name] = self._gains.fitting(self._peaks)
        count = max(own.stacks // 4, MIN_NOISE_STACKS) if own.noise_stacks is None else own.noise_stacks
        if count:
            await self._stack(plan, "noise", count)

    async def _stack(self, plan: SegmentPlan, purpose: Purpose, count: int) -> None:
        run, name = self._run, plan.settings.name
        # A transient is used only if it is whole, so one more is sent.
        duration_s = (count + 1) * (max(BURST_S, plan.half_period_s) if self._bursts else plan.half_period_s)
        watched = self._bursts or (purpose == "signal" and plan.settings.target_time_s is not None)
        if watched:
            await self._await_pending_stacks()
        await self._gains.set(self._chosen[name])
        async with self._current(plan, purpose, duration_s) as readings:
            settle_s = SETTLE_PULSES * plan.half_period_s
            steady = await run.now() + run.samples_in(settle_s)
            start = run.mark(lambda at: events.begin_event(at, name, purpose, readings, self._site), steady)
            try:
                end = start + run.samples_in(duration_s)
                work = [run.reached(end), self._monitor_stack(plan, start, count if watched else None)]
                if self._shunt and purpose != "noise" and not self._bursts:
                    work.append(run.watch_shunts([self._shunt], start))
                await first_to_end(*work)
            except BaseException:
                run.mark(events.discard_event)
                raise
            run.mark(events.end_event)
            self._pending_stacks += 1

    @contextlib.asynccontextmanager
    async def _current(
        self, plan: SegmentPlan, purpose: Purpose, duration_s: float
    ) -> AsyncIterator[Mapping[str, float]]:
        if purpose == "noise":
            yield {}
            return
        own = plan.settings
        planned_s = duration_s + SETTLE_PULSES * plan.half_period_s
        async with self._run.current(
            "bipolar", plan.base_frequency_hz, own.current_a or 0.0, planned_s, own.turns or 1
        ) as readings:
            yield readings

    async def _monitor_stack(self, plan: SegmentPlan, start: int, count: int | None) -> None:
        """Returns once the stack in progress is good enough. With no `count`, it only keeps watch."""
        own, before = plan.settings, self._stacked.get(plan.settings.name, 0)
        while True:
            stack = await self._next_stack()
            if count is None or stack.start_index != start:
                continue
            if stack.purpose == "signal" and own.target_time_s and own.target_error_percent:
                gate = int(np.argmin(np.abs(np.log(np.abs(plan.time_s) / own.target_time_s + 1e-300))))
                wanted = abs(stack.measured_v_per_am2[gate]) * own.target_error_percent / 100
                if stack.error_v_per_am2[gate] <= wanted:
                    self._reached_target.add(own.name)
                    return
            if self._bursts and stack.transients - (before if stack.purpose == "signal" else 0) >= count:
                return

    async def _await_pending_stacks(self) -> None:
        while self._pending_stacks:
            await self._next_stack()

    async def _next_stack(self) -> TemStack:
        stack = await self._stacks.get()
        if stack.final:
            self._pending_stacks -= 1
            self._peaks = stack.peak_fraction
            if stack.purpose == "signal":
                self._stacked[stack.segment] = stack.transients
        if stack.purpose == "noise":
            return stack
        if not stack.transients and (stack.final or not self._bursts):
            raise SafetyError(
                f"no pulses were seen in segment {stack.segment}; check the loop and the timing cable"
            )
        if not math.isnan(stack.current_a):
            self._run.gate.check_measured(stack.current_a)
        if stack.purpose == "signal" and max(stack.peak_fraction.values()) >= 1:
            self._run.warn(f"early gates of segment {stack.segment} are clipped; lower its gain or current")
        return stack
