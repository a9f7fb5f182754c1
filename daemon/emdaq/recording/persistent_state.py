"""What a system remembers across a restart: a latched stop, its permit, and its unfinished survey."""

import contextlib
from pathlib import Path

from pydantic import BaseModel, ValidationError

from emdaq.recording.permit import Permit, Rights
from emdaq.runtime.background_writer import BackgroundWriter, DiskStalled

SAVE_LIMIT_S = 2.0
_LATCHED_BY_PERMIT = "a stop or fault was latched before the restart; reset when it is safe to go on"


class Unfinished(BaseModel):
    """An interrupted survey, which the next run can take up."""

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


class PersistentState:
    """Keeps a system's latched fault, permit and unfinished survey on the disk.

    Changes are written in the background, so that none holds up a command.
    """

    def __init__(self, data_dir: Path, system: str) -> None:
        path = data_dir / f"{system}.state.json"
        self._writer = BackgroundWriter(path)
        try:
            self._now = _Remembered.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            self._now = _Remembered()
        except (OSError, ValidationError):
            self._now = _Remembered(latched=f"{path} is unreadable and may have held a stop; reset when safe")
        self.permit = Permit(
            data_dir / f"{system}.permit", Rights.NONE if self.latched else Rights.SELF_START
        )
        if self.latched or self.permit.rights is Rights.NONE:  # either file may have missed its write
            self.latch(self.latched or _LATCHED_BY_PERMIT)

    @property
    def latched(self) -> str | None:
        return self._now.latched

    @property
    def unfinished(self) -> Unfinished | None:
        return self._now.unfinished

    def latch(self, reason: str) -> None:
        self.permit.limit_to(Rights.NONE)
        self._change(_Remembered(latched=reason, unfinished=self.unfinished))

    def unlatch(self) -> None:
        self.permit.grant(Rights.ARM)
        self._change(_Remembered(unfinished=self.unfinished))

    def remember(self, unfinished: Unfinished | None) -> None:
        self._change(_Remembered(latched=self.latched, unfinished=unfinished))

    def amend(self, **changes: object) -> None:
        """Fields of the unfinished survey, if there is one."""
        if self.unfinished:
            self.remember(self.unfinished.model_copy(update=changes))

    async def flush(self) -> None:
        """Give what has changed a short time to reach the disk."""
        for writer in (self.permit, self._writer):
            with contextlib.suppress(OSError, DiskStalled):
                await writer.saved(SAVE_LIMIT_S)

    def close(self) -> None:
        self.permit.close()
        self._writer.close()

    def _change(self, remembered: _Remembered) -> None:
        if remembered != self._now:
            self._now = remembered
            self._writer.store(remembered.model_dump_json())
