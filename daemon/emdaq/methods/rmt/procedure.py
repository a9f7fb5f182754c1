"""An RMT or VLF sounding: choose the gains, then stack for a time or to a target error."""

import asyncio
import functools
import math
from typing import Any, Literal

from pydantic import field_validator

from emdaq.survey.gain import Gains
from emdaq.survey.plan import SystemPlan
from emdaq.survey.run import Run
from emdaq.survey.sites import SiteSettings, visit_sites
from emdaq_dsp.bounds import Entries, Gain, Percent, Seconds, Text
from emdaq_dsp.rmt import events
from emdaq_dsp.rmt.results import RmtSounding, RmtStack
from emdaq_dsp.rmt.settings import RmtSettings
from emdaq_dsp.settings import suggestion

PROBE_S = 0.3
SETTLE_S = 0.05
"""For the amplifiers, after a change of gain."""
MAX_RETRIES = 2


class SoundingSettings(SiteSettings):
    """The `[procedure]` settings of an RMT or VLF survey."""

    duration_s: Seconds = 5.0
    """Of samples at each site; with a target, the most."""
    target_error_percent: Percent | None = None
    """Stop once the median station's resistivity is this good."""
    gain: Literal["auto"] | Gain | Entries[dict[Text, Gain]] = "auto"
    """In a table by channel, those left out are automatic."""

    @field_validator("gain", mode="wrap")
    @classmethod
    def _one_message(cls, given: Any, validate: Any) -> Any:
        try:
            return validate(given)
        except ValueError:
            raise ValueError(
                'give "auto", a number from 1e-9 to 1e9, or a table such as { ex = 16 }'
            ) from None


class RmtSurvey:
    """The procedure that takes an RMT or VLF sounding at each site."""

    def __init__(self, system: SystemPlan) -> None:
        method: RmtSettings = system.settings
        system.refuse_source()
        self.settings = system.procedure_settings(SoundingSettings)
        self._columns = {name: channel.index for name, channel in method.channels.given.items()}
        gain = self.settings.gain
        self._fixed = (
            {} if gain == "auto" else gain if isinstance(gain, dict) else dict.fromkeys(self._columns, gain)
        )
        self.fixed_gains = list(self._fixed.values())
        for name in self._fixed.keys() - self._columns.keys():
            raise system.error("procedure.gain", f"no channel '{name}'; {suggestion(name, self._columns)}")

    async def conduct(self, run: Run) -> None:
        run.mark(events.discard_event)  # or a run that never reaches a site would be one long sounding
        gains = await Gains.of(run, self._columns)
        fixed = {name: steps[name] for name, gain in self._fixed.items() if (steps := gains.fixed(gain))}
        with run.collect(RmtStack) as stacks, run.collect(RmtSounding) as results:
            await visit_sites(
                run, self.settings, _Soundings(run, self.settings, gains, fixed, stacks, results).take
            )


class _Soundings:
    def __init__(
        self,
        run: Run,
        settings: SoundingSettings,
        gains: Gains,
        fixed: dict[str, float],
        stacks: asyncio.Queue[RmtStack],
        results: asyncio.Queue[RmtSounding],
    ) -> None:
        self._run = run
        self._settings = settings
        self._gains = gains
        self._fixed = fixed
        self._stacks = stacks
        self._results = results
        self._bursts = run.digitiser.driver.bursts
        self._automatic = gains.adjustable and fixed.keys() != gains.lowest().keys()

    async def take(self, site: str, repeat: bool) -> None:
        await self._run.pausable(functools.partial(self._take_sounding, site, repeat))
        for note in (await self._results.get()).notes:
            self._run.warn(f"site {site}: {note}")

    async def _take_sounding(self, site: str, repeat: bool) -> None:
        run, gains = self._run, self._gains
        lowest = chosen = gains.lowest() | self._fixed
        if self._automatic:
            await gains.set(lowest)
            chosen = gains.fitting((await self._probe()).peak_fraction) | self._fixed
        for retries_left in range(MAX_RETRIES, -1, -1):
            await gains.set(chosen)
            lowerable = [name for name in chosen if retries_left and chosen[name] > lowest[name]]
            start = await self._begin(site)
            try:
                stack = await self._stack(start, lowerable)
            except BaseException:
                run.mark(events.discard_event)
                raise
            if not (clipped := _clipped(stack, lowerable)):
                # Nothing is awaited after this, so a pause cannot have the site measured twice.
                run.mark(lambda index: events.close_event(index, site, repeat))
                if stuck := _clipped(stack, list(stack.peak_fraction)):
                    run.warn(f"site {site}: {', '.join(stuck)} clipped; lower the gain, or attenuate")
                return
            run.mark(events.discard_event)
            run.warn(f"site {site}: {', '.join(clipped)} clipped, so it was begun again at a lower gain")
            chosen = gains.fitting(dict.fromkeys(clipped, 1.0))

    async def _begin(self, site: str | None = None) -> int:
        settled = await self._run.now() + self._run.samples_in(SETTLE_S)
        return self._run.mark(lambda index: events.begin_event(index, site), settled)

    async def _probe(self) -> RmtStack:
        start = await self._begin()
        try:
            await self._run.reached(start + self._run.samples_in(PROBE_S))
            while self._bursts and not (await self._next_stack(start)).duration_s:
                pass
        finally:
            self._run.mark(events.discard_event)
        while not (stack := await self._next_stack(start)).final:
            pass
        return stack

    async def _stack(self, start: int, lowerable: list[str]) -> RmtStack:
        """Until it is long enough or good enough, or a channel clips whose gain could be lower."""
        target_percent = self._settings.target_error_percent or -math.inf
        while True:
            stack = await self._next_stack(start)
            enough = stack.duration_s >= self._settings.duration_s or stack.error_percent <= target_percent
            if enough or _clipped(stack, lowerable):
                return stack

    async def _next_stack(self, start: int) -> RmtStack:
        while (stack := await self._stacks.get()).start_index != start:
            pass
        return stack


def _clipped(stack: RmtStack, names: list[str]) -> list[str]:
    return [name for name in names if stack.peak_fraction[name] >= 1]
