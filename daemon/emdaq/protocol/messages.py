"""The messages that are not measurements."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, AwareDatetime, ConfigDict, Field, model_validator

from emdaq.protocol.names import checked_name
from emdaq.runtime.clock import ClockSource
from emdaq_dsp.messages import Message

Name = Annotated[str, AfterValidator(checked_name)]


class State(StrEnum):
    """What a system is doing."""

    IDLE = "idle"
    ARMED = "armed"
    RUNNING = "running"
    PAUSED = "paused"
    FAULT = "fault"


class Progress(Message):
    """How far a survey has come."""

    done: int
    total: int | None
    """None for a run that goes on until it is stopped."""
    time_left_s: float | None = None
    """Measuring time; the crew's own work comes on top."""


class Prompt(Message):
    """What the crew must do before `continue`."""

    text: str
    values: dict[str, float] = Field(default_factory=dict)
    """The numbers in the text, by name."""


class SystemState(Message):
    """All that is published of one system, retained on its `state` topic."""

    state: State
    method: str
    time_utc: datetime
    energised: bool
    """True unless the source has been read back as off in the last two seconds."""
    has_source: bool = True
    """False for a system that only listens."""
    auto_restart: bool = False
    """Whether it begins a new run by itself, as soon as a fault has passed."""
    reason: str | None = None
    run: str | None = None
    flight: str | None = None
    line: str | None = None
    """The one being flown, as marked by command."""
    presets: list[str] = Field(default_factory=list)
    """Those that suit this station's devices and limits."""
    lease_s: float | None = None
    """A run pauses if no command, such as `renew`, comes for this long. None where none is needed."""
    progress: Progress | None = None
    prompt: Prompt | None = None
    warnings: list[str] = Field(default_factory=list)


class Gnss(Message):
    """The newest fix of the station's GNSS receiver."""

    fix: bool
    latitude_deg: float | None = None
    longitude_deg: float | None = None


class Status(Message):
    """The daemon's heartbeat, retained on the station's `status` topic."""

    online: bool
    time_utc: datetime | None = None
    clock_source: ClockSource | None = None
    gnss: Gnss | None = None
    """None where no receiver has been heard."""
    disk_free_bytes: int | None = None
    disk_time_left_s: float | None = None
    """Until runs are stopped, at the last minute's rate of filling; None while the disk is not filling."""
    systems: list[str] = Field(default_factory=list)
    versions: dict[str, str] = Field(default_factory=dict)
    instance: str | None = None
    """Differs for each start of a daemon."""
    uptime_s: float | None = None


Mark = Literal["flight", "line", "fiducial"]
MARKS: tuple[Mark, ...] = get_args(Mark)
Halt = Literal["estop", "stop", "pause"]
"""The commands that make things safer."""
HALTS: tuple[Halt, ...] = get_args(Halt)
Verb = Literal[
    "arm",
    "start",
    "pause",
    "continue",
    "repeat",
    "stop",
    "estop",
    "reset",
    "renew",
    "note",
    "monitor",
    "replay",
    Mark,
]
_GOES_WITH = {
    "name": ("start", *MARKS),
    "site": ("start", "continue"),
    "preset": ("start",),
    "text": ("note",),
}


class Command(Message):
    """An instruction to one system."""

    model_config = ConfigDict(extra="forbid")

    id: str = Field(min_length=1, max_length=100)
    """Chosen by the sender. A repeated id gets the same reply again; only a halt is carried out again."""
    command: Verb
    expires_utc: AwareDatetime
    name: Name | None = None
    """With `start`: what to call the run. With a mark: its name; a `line` without one ends the line."""
    site: Name | None = None
    """With `start` or `continue`: the name of the site that is measured next."""
    preset: Name | None = None
    """With `start`: one of the state's `presets`, for this run."""
    text: str | None = Field(None, min_length=1, max_length=2000)
    """With `note`."""

    @model_validator(mode="after")
    def _fields_suit_the_command(self) -> Self:
        for field, verbs in _GOES_WITH.items():
            if getattr(self, field) is not None and self.command not in verbs:
                raise ValueError(f"{field} goes with {' or '.join(verbs)} only")
        if self.command == "flight" and self.name is None:
            raise ValueError("a flight needs a name")
        if self.command == "note" and self.text is None:
            raise ValueError("a note needs its text")
        return self


class Reply(Message):
    """Says whether a command was carried out."""

    id: str
    ok: bool
    state: State
    error: str | None = None


class Replay(Message):
    """Stored results of the newest survey, in their order."""

    run: str | None
    """The survey's last run, also beside the results of one that it took up."""
    results: list[dict[str, Any]]
    last: bool
