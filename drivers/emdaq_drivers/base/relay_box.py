"""Break before make, for any switch that can move relays and read them back."""

import time
from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from emdaq_drivers.roles import DeviceError, Switch

SettleSeconds = Annotated[
    float, Field(ge=0, le=5, description="Wait for the contacts after opening, and again after closing.")
]


class RelayBox(Switch):
    """A switch that opens relays before it closes others, and reads them back.

    Its config must have `settle_s`.
    """

    name: str
    """The address, for messages."""

    def set_closed(self, relays: frozenset[int]) -> None:
        if unknown := relays - self.relays:
            raise DeviceError(f"{self.name} has no relay {_listed(unknown)}; check the wiring map")
        present = self.closed()
        for wanted in (present & relays, relays):
            if wanted != present:
                present = self._move(present, wanted)
                if present != wanted:
                    raise DeviceError(
                        f"{self.name} did not switch relay {_listed(present ^ wanted)}; check the box"
                    )
                time.sleep(self.config.settle_s)

    @abstractmethod
    def _move(self, present: frozenset[int], wanted: frozenset[int]) -> frozenset[int]:
        """Either open or close relays, never both, and return those that then read as closed."""


def _listed(relays: frozenset[int]) -> str:
    return ", ".join(map(str, sorted(relays)))
