"""The order of work: a prompt and a reading for each place of the probe."""

from functools import partial
from typing import Annotated

from pydantic import Field

from emdaq.survey import Run, SystemPlan
from emdaq_dsp.settings import Settings
from emdaq_dsp.stream import Event

from .processor import BEGIN, GOOD, EarthingSettings, Reading


class ProcedureSettings(Settings):
    distances_m: list[Annotated[float, Field(gt=0, le=10_000)]] = Field(min_length=1, max_length=100)
    current_a: float = Field(gt=0, le=10)
    settle_s: float = Field(default=0.2, ge=0, le=10)


class EarthingProcedure:
    def __init__(self, plan: SystemPlan) -> None:
        self.settings = plan.procedure_settings(ProcedureSettings)
        self._method: EarthingSettings = plan.settings
        plan.require_drive("sine", self.settings.current_a, "procedure.current_a")
        if len(set(self.settings.distances_m)) < len(self.settings.distances_m):
            raise plan.error("procedure.distances_m", "a distance is given twice")

    async def conduct(self, run: Run) -> None:
        distances_m = self.settings.distances_m
        done = run.done_before
        run.show_progress(done, len(distances_m))
        while done < len(distances_m):
            if await self._ask(run, distances_m[done]):
                await self._read(run, distances_m[done])
                done += 1
                run.show_progress(done, len(distances_m))
            elif await self._ask(run, distances_m[done - 1]):  # `repeat`: back to the place before
                await self._read(run, distances_m[done - 1])

    async def _ask(self, run: Run, distance_m: float) -> bool:
        return await run.ask(f"Put the probe {distance_m:g} m from the electrode", distance_m=distance_m)

    async def _read(self, run: Run, distance_m: float) -> None:
        with run.collect(Reading) as readings:
            await run.pausable(partial(self._send, run, distance_m))
            run.mark(lambda index: Event(GOOD, index, {}))
            reading = await readings.get()
        if reading.flags:
            run.warn(f"The reading at {distance_m:g} m has no resistance: {', '.join(reading.flags)}")

    async def _send(self, run: Run, distance_m: float) -> None:
        """Sends current for one reading. After a pause, this begins again."""
        frames = run.samples_in(self._method.reading_s)
        data = {"distance_m": distance_m, "frames": frames}
        duration_s = self.settings.settle_s + self._method.reading_s
        async with run.current("sine", self._method.frequency_hz, self.settings.current_a, duration_s):
            steady = await run.now() + run.samples_in(self.settings.settle_s)
            start = run.mark(lambda index: Event(BEGIN, index, data), not_before=steady)
            await run.reached(start + frames, shunts=[self._method.channels.current])
