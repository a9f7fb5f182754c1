"""A cross-hole MMR survey: move the sensor, then every pair of electrodes normal and reversed."""

import asyncio
import functools
import json
import math
from typing import Literal, Self

from pydantic import model_validator

from emdaq.methods.mmr.plan import PlannedReading, PlanSettings, build_plan
from emdaq.recording.runs import find_run, stored_results, survey_runs
from emdaq.runtime.tasks import first_to_end
from emdaq.survey.plan import SystemPlan
from emdaq.survey.run import OpenCircuit, Run
from emdaq_dsp.bounds import Amperes, CountOrZero, Magnitude, Seconds, SecondsOrZero, Text
from emdaq_dsp.errors import InputError
from emdaq_dsp.mmr import events
from emdaq_dsp.mmr.results import MmrProgress, MmrReading
from emdaq_dsp.mmr.settings import SHUNT_CHANNELS, MmrSettings


class SurveySettings(PlanSettings):
    """The `[procedure]` settings of an MMR survey."""

    current_a: Amperes
    """Peak."""
    waveform: Literal["sine", "square"] = "sine"
    signal_s: Seconds = 5.0
    """Of each polarity."""
    settle_s: SecondsOrZero = 0.1
    target_error_nt_per_a: Magnitude | None = None
    max_reading_s: Seconds | None = None
    """Signal time after which stacking ends."""
    repeats: CountOrZero = 1
    """How often a bad reading is measured again."""
    baseline: Text | None = None

    @model_validator(mode="after")
    def _stacking_ends(self) -> Self:
        if self.target_error_nt_per_a and not self.max_reading_s:
            raise ValueError("target_error_nt_per_a needs max_reading_s, in case the target is never reached")
        if self.max_reading_s and self.max_reading_s < 2 * self.signal_s:
            raise ValueError("max_reading_s must be at least twice signal_s, to hold both polarities")
        return self


class MmrSurvey:
    """The procedure that runs a cross-hole MMR survey."""

    def __init__(self, system: SystemPlan) -> None:
        self._system = system
        self._open_circuit = False
        self._method: MmrSettings = system.settings
        self.settings = settings = system.procedure_settings(SurveySettings)
        system.require_drive(settings.waveform, settings.current_a, "procedure.current_a")
        if settings.current_a <= self._method.min_current_a:
            raise system.error(
                "procedure.current_a", "would count as no current; lower settings.min_current_a"
            )
        if settings.signal_s < (shortest_s := self._method.shortest_step_s):
            raise system.error(
                "procedure.signal_s", f"too short to keep out mains; give {shortest_s:.2f} or more"
            )
        try:
            self.plan = build_plan(settings, [sensor.offset_m for sensor in self._method.sensors])
            if settings.baseline:
                find_run(system.data_dir, settings.baseline)
        except InputError as error:
            raise system.error("procedure", str(error)) from None
        used = {electrode for reading in self.plan for electrode in (reading.a, reading.b)}
        if unwired := {n for n in used for terminal in "ab" if not system.wiring.reaches(terminal, n)}:
            raise system.error(
                "wiring", f"the plan uses electrode {min(unwired)}, which is not wired; add it"
            )

    async def conduct(self, run: Run) -> None:
        if self.settings.baseline:
            name, readings = await asyncio.to_thread(self._read_baseline, self.settings.baseline)
            run.mark(lambda index: events.baseline_event(index, name, readings))
        done = run.done_before
        self._show_progress(run, done)
        run.control.repeats_later = True
        sensor_depth_m: float | None = None
        while done < len(self.plan) or run.control.to_repeat:
            repeat = bool(run.control.to_repeat)
            reading = self.plan[run.control.to_repeat[0] if repeat else done]
            wanted_m = reading.setup.sensor_depth_m
            if wanted_m != sensor_depth_m:
                # After a withdrawn prompt the sensor may be anywhere, so the crew is asked afresh.
                sensor_depth_m = wanted_m if await _ask_to_move(run, sensor_depth_m, wanted_m) else None
                continue
            if repeat:
                run.control.to_repeat.pop(0)
            await self._take(run, reading, repeat=repeat)
            done += not repeat
            self._show_progress(run, done)

    def _read_baseline(self, name: str) -> tuple[str, list[MmrReading]]:
        folder = find_run(self._system.data_dir, name)
        results = (json.loads(data) for run in survey_runs(folder) for data in stored_results(run))
        readings = [
            MmrReading.model_validate(result) for result in results if result["type"] == "mmr.reading"
        ]
        if not readings:
            raise self._system.error(
                "procedure.baseline", f"{folder} holds no MMR readings; name another run"
            )
        return folder.name, readings

    def _show_progress(self, run: Run, done: int) -> None:
        reading_s = 2 * (self.settings.signal_s + self.settings.settle_s)
        run.show_progress(done, len(self.plan), (len(self.plan) - done) * reading_s)

    async def _take(self, run: Run, reading: PlannedReading, *, repeat: bool) -> None:
        for attempt in range(1 + self.settings.repeats):
            await run.pausable(functools.partial(self._stack, run, reading))
            with run.collect(MmrReading) as closed:
                run.mark(functools.partial(events.close_event, repeat=repeat or attempt > 0))
                results = [await closed.get() for _ in self._method.sensors]
            if not (self._open_circuit or any(result.worth_repeating for result in results)):
                return
            if self._open_circuit:
                # A loose cable carries the source's full voltage, so a person decides whether to go on.
                prompt = f"Open circuit at electrode {reading.a} or {reading.b}. Check both, then continue"
                while not await run.ask(prompt, sensor_depth_m=reading.setup.sensor_depth_m):
                    pass  # `repeat` queues another reading, and does not say that the cables are clear
        flags = ", ".join(sorted({flag for result in results for flag in result.flags}))
        depth_m = reading.setup.sensor_depth_m
        run.warn(
            f"electrodes {reading.a} and {reading.b}, sensor at {depth_m:g} m: {flags}; check and repeat"
        )

    async def _stack(self, run: Run, reading: PlannedReading) -> None:
        settings, self._open_circuit = self.settings, False
        pairs = int((settings.max_reading_s or 0) / (2 * settings.signal_s) + 1e-9) or 1
        try:
            for _ in range(pairs):
                await self._step(run, reading, "normal")
                if self._open_circuit:
                    return
                stack = await self._step(run, reading, "reverse")
                reached = stack.worst_error_nt_per_a <= (settings.target_error_nt_per_a or 0)
                if reached or self._open_circuit:
                    return
        except BaseException:
            run.mark(events.discard_event)
            raise

    async def _step(self, run: Run, reading: PlannedReading, polarity: events.Polarity) -> MmrProgress:
        settings = self.settings
        a, b = (reading.a, reading.b) if polarity == "normal" else (reading.b, reading.a)
        await run.connect(a=a, b=b)
        length = run.samples_in(settings.signal_s)
        planned_s, method = settings.settle_s + settings.signal_s, self._method
        shunts = [method.channels[name] for name in SHUNT_CHANNELS if name in method.channels]
        with run.collect(MmrProgress) as stacks:
            async with run.current(settings.waveform, method.frequency_hz, settings.current_a, planned_s):
                steady = await run.now() + run.samples_in(settings.settle_s)
                start = run.mark(
                    lambda at: events.step_event(reading.setup, polarity, at, at + length), steady
                )
                try:
                    watching = run.watch_shunts(shunts, start, method.min_current_a)
                    await first_to_end(run.reached(start + length), watching)
                except OpenCircuit:
                    self._open_circuit = True
                    run.mark(events.open_circuit_event)
            stack = await stacks.get()
        self._open_circuit |= "no_current" in stack.flags
        if not math.isnan(stack.current_a):
            run.gate.check_measured(stack.current_a)
        return stack


async def _ask_to_move(run: Run, from_m: float | None, to_m: float) -> bool:
    verb = "Set" if from_m is None else "Lower" if to_m > from_m else "Raise"
    return await run.ask(f"{verb} the sensor to {to_m:g} m, then continue", sensor_depth_m=to_m)
