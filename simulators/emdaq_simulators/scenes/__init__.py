"""A scene is a piece of ground, the devices laid out on it, and the station file's table that suits them."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from emdaq_simulators.devices.base.device import SimulatedDevice


class Scene(Protocol):
    """What `demo` and `simulate` need of a method's simulated survey."""

    @property
    def devices(self) -> Mapping[str, SimulatedDevice]: ...

    @property
    def system(self) -> dict[str, Any]: ...

    def obey(self, prompt_values: Mapping[str, float]) -> None:
        """Do what the daemon asks of the crew."""


@runtime_checkable
class Flown(Protocol):
    """A scene whose crew marks flights and lines."""

    def marks(self) -> tuple[str | None, str | None]:
        """The names of the flight and the line that are being flown now."""
