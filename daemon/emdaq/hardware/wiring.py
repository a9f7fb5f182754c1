"""Turns electrode numbers into relays, across any number of switch boxes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from pydantic import Field, model_validator

from emdaq_dsp.bounds import Count, CountOrZero, Entries, Text
from emdaq_dsp.errors import InputError
from emdaq_dsp.settings import Settings


class WiringTable(Settings):
    """Consecutive electrodes in one box."""

    switch: Text
    first_electrode: Count
    a_relays: Entries[list[CountOrZero]] = Field(min_length=1)
    """For each electrode in turn, the relay that joins it to the source's A terminal."""
    b_relays: Entries[list[CountOrZero]]

    @model_validator(mode="after")
    def _one_relay_each(self) -> Self:
        if len(self.a_relays) != len(self.b_relays):
            raise ValueError("a_relays and b_relays differ in length; each electrode needs one of each")
        return self


class _Taps(NamedTuple):
    switch: str
    a_relay: int
    b_relay: int


class Wiring:
    def __init__(self, tables: Sequence[WiringTable], relays: Mapping[str, frozenset[int]]) -> None:
        """`relays` are those that each switch really has."""
        self._taps: dict[int, _Taps] = {}
        self.switches = tuple(dict.fromkeys(table.switch for table in tables))
        used: set[tuple[str, int]] = set()
        for table in tables:
            for relay in (*table.a_relays, *table.b_relays):
                if relay not in relays[table.switch]:
                    raise InputError(f"'{table.switch}' has no relay {relay}; use its maker's numbers")
                if (table.switch, relay) in used:
                    raise InputError(f"relay {relay} of '{table.switch}' is listed twice; list it once")
                used.add((table.switch, relay))
            pairs = zip(table.a_relays, table.b_relays, strict=True)
            for electrode, pair in enumerate(pairs, table.first_electrode):
                if electrode in self._taps:
                    raise InputError(f"electrode {electrode} is wired twice; check first_electrode")
                self._taps[electrode] = _Taps(table.switch, *pair)

    def __contains__(self, electrode: int) -> bool:
        return electrode in self._taps

    def relays_for(self, a: int, b: int) -> dict[str, frozenset[int]]:
        """The closed relays of every switch when electrode `a` is on terminal A and `b` on B."""
        if a == b:
            raise ValueError(f"electrode {a} cannot join both poles")
        closed = dict.fromkeys(self.switches, frozenset[int]())
        closed[self._taps[a].switch] |= {self._taps[a].a_relay}
        closed[self._taps[b].switch] |= {self._taps[b].b_relay}
        return closed
