"""Turns electrode numbers into relays, across any number of switch boxes."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from emdaq_dsp.bounds import Count, CountOrZero, Entries, Text
from emdaq_dsp.errors import InputError
from emdaq_dsp.settings import Settings

CURRENT_TERMINALS = ("a", "b")
MAX_TERMINALS = 256

_Relays = Annotated[Entries[list[CountOrZero]], Field(min_length=1)]
_Terminal = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$", max_length=32)]


class WiringTable(Settings):
    """Consecutive electrodes in one box. A list has each electrode's relay to one terminal."""

    switch: Text
    first_electrode: Count
    a_relays: _Relays | None = None
    """To the source's terminal A."""
    b_relays: _Relays | None = None
    terminals: dict[_Terminal, _Relays] = Field(default_factory=dict, max_length=MAX_TERMINALS)
    """By name: `a` and `b` are the source's, and others, such as `m1` and `n1`, a digitiser's inputs."""

    @property
    def relays(self) -> dict[str, list[int]]:
        """By terminal, however they were given."""
        own = zip(CURRENT_TERMINALS, (self.a_relays, self.b_relays), strict=True)
        return {terminal: relays for terminal, relays in own if relays} | self.terminals

    @model_validator(mode="after")
    def _one_relay_each(self) -> Self:
        if (self.a_relays is None) != (self.b_relays is None) or not self.relays:
            raise ValueError("give both a_relays and b_relays, or a table of terminals")
        if self.a_relays and self.terminals.keys() & CURRENT_TERMINALS:
            raise ValueError("terminals a and b are given twice; remove a_relays and b_relays")
        if len(set(map(len, self.relays.values()))) > 1:
            lists = "the terminals' lists" if self.terminals else "a_relays and b_relays"
            raise ValueError(f"{lists} differ in length; each electrode needs one of each")
        return self


class Wiring:
    """Which relay joins each electrode to each terminal."""

    def __init__(self, tables: Sequence[WiringTable], relays: Mapping[str, frozenset[int]]) -> None:
        """`relays` are those that each switch really has."""
        self._taps: dict[tuple[str, int], tuple[str, int]] = {}
        self.switches = tuple(dict.fromkeys(table.switch for table in tables))
        used: set[tuple[str, int]] = set()
        for table in tables:
            for terminal, own in table.relays.items():
                for electrode, relay in enumerate(own, table.first_electrode):
                    if relay not in relays[table.switch]:
                        raise InputError(f"'{table.switch}' has no relay {relay}; use its maker's numbers")
                    if (table.switch, relay) in used:
                        raise InputError(f"relay {relay} of '{table.switch}' is listed twice; list it once")
                    if (terminal, electrode) in self._taps:
                        raise InputError(f"electrode {electrode} is wired twice; check first_electrode")
                    used.add((table.switch, relay))
                    self._taps[terminal, electrode] = table.switch, relay

    def reaches(self, terminal: str, electrode: int) -> bool:
        return (terminal, electrode) in self._taps

    def relays_for(self, electrodes: Mapping[str, int]) -> dict[str, frozenset[int]]:
        """The closed relays of every switch when each of these terminals is on its electrode.

        An electrode on A or B joins no other terminal: that would short the source or burn an input.
        """
        closed = dict.fromkeys(self.switches, frozenset[int]())
        for terminal, electrode in electrodes.items():
            if not self.reaches(terminal, electrode):
                raise InputError(
                    f"electrode {electrode} is not wired to terminal {terminal}; check the wiring"
                )
            others = [name for name in electrodes if name != terminal and electrodes[name] == electrode]
            if others and terminal in CURRENT_TERMINALS:
                raise InputError(
                    f"electrode {electrode} cannot join both terminal {terminal} and {others[0]}"
                )
            switch, relay = self._taps[terminal, electrode]
            closed[switch] |= {relay}
        return closed
