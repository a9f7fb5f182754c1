"""The procedure of a system that only receives."""

from emdaq.survey.plan import SystemPlan
from emdaq.survey.run import Run
from emdaq_dsp.bounds import Seconds
from emdaq_dsp.settings import Settings


class ListenSettings(Settings):
    """The `procedure` table of a system that only receives."""

    duration_s: Seconds | None = None
    """Without it, the run lasts until it is stopped or its file ends."""


class Listen:
    """Records for a set time, or until the run is stopped."""

    def __init__(self, plan: SystemPlan) -> None:
        self.settings = plan.procedure_settings(ListenSettings)
        plan.refuse_source()

    async def conduct(self, run: Run) -> None:
        duration_s = self.settings.duration_s
        await run.reached(float("inf") if duration_s is None else run.samples_in(duration_s))
