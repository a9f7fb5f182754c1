"""A ready-made scene for a method from another package. It is public: see docs/writing-a-method.md."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from emdaq_dsp.stream import Floats
from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.base.device import SimulatedDevice
from emdaq_simulators.devices.framed.digitiser import SimulatedFramed
from emdaq_simulators.devices.sensors.nmea import SimulatedGnss
from emdaq_simulators.devices.sources.keysight_generator import Simulated33220A
from emdaq_simulators.world import World

LIMITS = {"max_current_a": 0.3, "max_voltage_v": 300.0}
PLACE = (50.0, 7.0, 100.0)


class SimpleScene:
    """A digitiser and a GNSS receiver; and with `source`, a generator of sine and square waves."""

    def __init__(
        self,
        world: World,
        *,
        system: Mapping[str, Any],
        volts: Callable[[Floats, Floats], Floats],
        rate_hz: float,
        source: bool = False,
        on_prompt: Callable[[Mapping[str, float]], None] = lambda values: None,
    ) -> None:
        """`volts` takes times in s and the current at each in A. It gives an array of (times, channels)."""
        name = system["settings"]["method"]
        self.circuit = Circuit(world)
        self.channel_count = np.shape(volts(np.zeros(1), np.zeros(1)))[1]
        self.obey = on_prompt
        self._volts = volts
        self.devices: dict[str, SimulatedDevice] = {
            f"{name}-digitiser": SimulatedFramed(world, self, rate_hz=rate_hz),
            f"{name}-gnss": SimulatedGnss(world, lambda time_s: PLACE),
        }
        self.system: dict[str, Any] = {"digitiser": f"{name}-digitiser", "sensors": [f"{name}-gnss"]}
        if source:
            self.devices[f"{name}-source"] = Simulated33220A(self.circuit, amplifier_a_per_v=0.1)
            self.system |= {"source": f"{name}-source", "limits": dict(LIMITS)}
        self.system |= system

    def volts(self, start_s: float, count: int, rate_hz: float) -> Floats:
        times_s, current_a = start_s + np.arange(count) / rate_hz, np.zeros(count)
        for span, state in self.circuit.history.spans(times_s):
            if state.excitation and self.circuit.conducts(state):
                current_a[span] = state.excitation.amps(times_s[span])
        return np.asarray(self._volts(times_s, current_a), float)
