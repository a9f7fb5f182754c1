"""Soundings one after another: at sites that the crew moves between, or without a break on a vehicle."""

import re
from collections.abc import Awaitable, Callable

from emdaq.survey.run import Run
from emdaq_dsp.bounds import Count
from emdaq_dsp.settings import Settings


class SiteSettings(Settings):
    """The keys of a procedure that goes from site to site."""

    soundings: Count | None = None
    """Without it, the run lasts until it is stopped."""
    continuous: bool = False
    """Go straight on to the next sounding, with no prompt."""


def next_site(site: str) -> str:
    """Counts the number at the end up, keeping its width: S09 is followed by S10."""
    match = re.fullmatch(r"(.*?)([0-9]+)", site)
    return f"{match[1]}{int(match[2]) + 1:0{len(match[2])}d}" if match else f"{site}-2"


async def visit_sites(
    run: Run, settings: SiteSettings, sound: Callable[[str, bool], Awaitable[None]]
) -> None:
    """`sound` takes the site's name, and whether this repeats its last sounding."""
    named = run.control.take_site()
    done, due = (run.control.resumes.done, run.control.resumes.site) if run.control.resumes else (0, None)
    site, repeat = named or due or "1", False
    run.show_progress(done, settings.soundings, site=named or due)
    if done == settings.soundings:
        return

    def renamed(site: str) -> str:
        if given := run.control.take_site():
            run.show_progress(done, settings.soundings, site=given)
        return given or site

    if done and not (settings.continuous or named):
        await run.ask(f"The survey goes on at site {site}. Be there, then continue", sounding=done + 1)
        site = renamed(site)
    while True:
        await sound(site, repeat)
        done += not repeat
        run.show_progress(done, settings.soundings, site=next_site(site))
        if done == settings.soundings:
            return
        prompt = f"Site {site} is done. Move to site {next_site(site)}, then continue"
        repeat = not settings.continuous and not await run.ask(prompt, sounding=done + 1)
        run.control.to_repeat.clear()
        if not repeat:
            site = renamed(next_site(site))
