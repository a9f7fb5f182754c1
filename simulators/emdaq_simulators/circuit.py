"""The wires between simulated sources, switches and the ground."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from emdaq_dsp.stream import Floats
from emdaq_simulators.world import Timeline, World

Pole = Literal["a", "b"]


@dataclass(frozen=True)
class Excitation:
    """The current that a source sends, as a function of world time."""

    shape: Literal["sine", "square", "bipolar", "tuned"]
    frequency_hz: float
    current_a: float
    """Peak."""
    start_s: float
    end_s: float = float("inf")
    """When the instrument's own timer stops it."""
    turns: int = 1
    ramp_on_s: float = 0.0
    """Of a bipolar wave, whose positive pulse begins at `start_s` and turns off a quarter period later."""
    ramp_off_s: float = 0.0

    def amps(self, times_s: Floats) -> Floats:
        if self.shape == "bipolar":
            half_s = 0.5 / self.frequency_hz
            halves, into_s = np.divmod(times_s - self.start_s, half_s)
            corners_s = (0, self.ramp_on_s, half_s / 2, half_s / 2 + self.ramp_off_s)
            wave = (1 - 2 * (halves % 2)) * np.interp(into_s, corners_s, (0, 1, 1, 0))
        else:
            wave = np.sin(2 * np.pi * self.frequency_hz * (times_s - self.start_s))
            if self.shape == "square":
                wave = np.sign(wave)
        return np.where((times_s >= self.start_s) & (times_s < self.end_s), self.current_a * wave, 0.0)


@dataclass(frozen=True)
class CircuitState:
    """The excitation and the connected electrodes at one time."""

    excitation: Excitation | None = None
    on_a: frozenset[int] = frozenset()
    """Electrodes joined to the source's A terminal."""
    on_b: frozenset[int] = frozenset()
    broken: bool = False


class Circuit:
    """One source feeding electrodes through relays, or a fixed load if there is no wiring."""

    def __init__(
        self, world: World, wiring: Mapping[tuple[str, int], tuple[int, Pole]] | None = None
    ) -> None:
        """`wiring` maps (box, relay) to the electrode and the terminal that the relay joins."""
        self.world = world
        self.history = Timeline(CircuitState())
        self._wiring = dict(wiring or {})
        self._closed: dict[str, frozenset[int]] = {}

    @property
    def energised(self) -> bool:
        excitation = self.history.latest.excitation
        return excitation is not None and self.world.now_s() < excitation.end_s

    def conducts(self, state: CircuitState | None = None) -> bool:
        state = state or self.history.latest
        return not state.broken and (not self._wiring or bool(state.on_a and state.on_b))

    def closed(self, box: str) -> frozenset[int]:
        return self._closed.get(box, frozenset())

    def excite(self, excitation: Excitation | None) -> None:
        self._record(replace(self.history.latest, excitation=excitation))

    def set_broken(self, broken: bool) -> None:
        """Inject, or mend, a cut cable."""
        self._record(replace(self.history.latest, broken=broken))

    def set_closed(self, box: str, relays: frozenset[int]) -> None:
        if relays == self.closed(box):
            return
        if self.energised:
            self.world.report_unsafe(f"relays of {box} moved under current")
        self._closed[box] = relays
        joined = [end for (name, relay), end in self._wiring.items() if relay in self.closed(name)]
        on_a = frozenset(electrode for electrode, pole in joined if pole == "a")
        on_b = frozenset(electrode for electrode, pole in joined if pole == "b")
        if on_a & on_b:
            self.world.report_unsafe(f"electrode {min(on_a & on_b)} joins both poles")
        self._record(replace(self.history.latest, on_a=on_a, on_b=on_b))

    def _record(self, state: CircuitState) -> None:
        self.history.set(self.world.now_s(), state)
