"""A system's state machine: which command is allowed in which state."""

from emdaq.protocol.messages import MARKS, State, Verb

ALLOWED: dict[State, tuple[Verb, ...]] = {
    State.IDLE: ("arm", "stop", "estop", "reset"),
    State.ARMED: ("start", "stop", "estop"),
    State.RUNNING: ("pause", "repeat", "stop", "estop", "note", *MARKS),
    State.PAUSED: ("continue", "repeat", "stop", "estop", "note", *MARKS),
    State.FAULT: ("reset", "stop", "estop"),
}

NEXT: dict[State, tuple[State, ...]] = {
    State.IDLE: (State.IDLE, State.ARMED, State.FAULT),
    State.ARMED: (State.RUNNING, State.IDLE, State.FAULT),
    State.RUNNING: (State.PAUSED, State.IDLE, State.FAULT),
    State.PAUSED: (State.PAUSED, State.RUNNING, State.IDLE, State.FAULT),
    State.FAULT: (State.IDLE, State.FAULT),
}


class Refusal(Exception):
    """A command was not carried out; the message goes into its reply."""


def require_allowed(state: State, verb: Verb) -> None:
    if verb not in ALLOWED[state]:
        raise Refusal(f"cannot {verb} in state {state}; possible now: {', '.join(ALLOWED[state])}")
