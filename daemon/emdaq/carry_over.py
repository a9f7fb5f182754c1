"""What a system remembers across a restart: a latched stop, and where an unfinished survey had got to."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pydantic import BaseModel, ValidationError

from emdaq.whole_files import write_whole

log = logging.getLogger(__name__)


class Unfinished(BaseModel):
    run: str
    name: str | None
    plan: str
    """A digest of the settings and the procedure; only the same ones can take the survey up."""
    preset: str | None = None
    done: int = 0
    site: str | None = None
    """The one that is due next."""
    flight: str | None = None

    @property
    def where(self) -> str | None:
        """In words; None if there is nothing to take up but its name."""
        if self.site:
            return f"at site {self.site}"
        if self.done:
            return f"after {self.done}"
        return self.flight and f"in flight {self.flight}"


class _Remembered(BaseModel):
    latched: str | None = None
    unfinished: Unfinished | None = None


class CarryOver:
    """Writes in the background, in order; `saved` waits for that."""

    def __init__(self, data_dir: Path, system: str) -> None:
        self._path = data_dir / f"{system}.state.json"
        self._thread = ThreadPoolExecutor(1, f"carry-over-{system}")
        try:
            self._now = _Remembered.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            self._now = _Remembered()
        except (OSError, ValidationError):
            self._now = _Remembered(
                latched=f"{self._path} is unreadable and may have held a stop; reset when safe"
            )

    @property
    def latched(self) -> str | None:
        return self._now.latched

    @property
    def unfinished(self) -> Unfinished | None:
        return self._now.unfinished

    def latch(self, reason: str | None) -> None:
        self._change(_Remembered(latched=reason, unfinished=self.unfinished))

    def remember(self, unfinished: Unfinished | None) -> None:
        self._change(_Remembered(latched=self.latched, unfinished=unfinished))

    def amend(self, **changes: object) -> None:
        """Fields of the unfinished survey, if there is one."""
        if self.unfinished:
            self.remember(self.unfinished.model_copy(update=changes))

    async def saved(self) -> None:
        await asyncio.wrap_future(self._thread.submit(lambda: None))

    def _change(self, remembered: _Remembered) -> None:
        if remembered != self._now:
            self._now = remembered
            self._thread.submit(self._write, remembered)

    def _write(self, remembered: _Remembered) -> None:
        try:
            write_whole(self._path, remembered.model_dump_json())
        except OSError as error:
            log.warning("%s: %s, so a restart will not know where the system was", self._path, error.strerror)
