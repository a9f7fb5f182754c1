"""A HEM bird that speaks our framed protocol, written from docs/framed-protocol.md."""

from collections.abc import Callable
from dataclasses import replace

from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.framed.device import Message, Refusal, Transport, require_arguments
from emdaq_simulators.devices.framed.digitiser import SimulatedFramed
from emdaq_simulators.devices.framed.transmitter import MAX_TIME_LIMIT_S, SimulatedTransmitter
from emdaq_simulators.world import Signal, Timeline


class _Transmitters(SimulatedTransmitter):
    shape = "tuned"

    def _timer_s(self, time_limit_s: float) -> float:
        """It watches over a host, which lives by the wall clock however fast the world runs."""
        return time_limit_s * max(self._circuit.world.speed, 1)

    def renew(self, arguments: Message) -> Message:
        require_arguments(arguments, "time_limit_s")
        limit_s, wave = arguments["time_limit_s"], self._circuit.history.latest.excitation
        if not isinstance(limit_s, int | float) or not 0 < limit_s <= MAX_TIME_LIMIT_S:
            raise Refusal(f"time_limit_s must be from 0 to {MAX_TIME_LIMIT_S:g}")
        if not (wave and self._circuit.energised):
            raise Refusal("the transmitters are off")
        self._circuit.excite(replace(wave, end_s=self._circuit.world.now_s() + self._timer_s(limit_s)))
        return arguments


class SimulatedBird(SimulatedFramed):
    """A simulated HEM bird. Its signal reads `circuit` and `coil` to compute the channels."""

    def __init__(
        self,
        circuit: Circuit,
        signal: Signal,
        *,
        rate_hz: float,
        range_v: float = 10.0,
        temperature_c_at: Callable[[float], float] = lambda time_s: 20.0,
        transport: Transport = "tcp",
    ) -> None:
        super().__init__(
            circuit.world, signal, rate_hz=rate_hz, bits=32, range_v=range_v, transport=transport
        )
        self.model = "simulated bird"
        self.roles += ["transmitter", "bird"]
        self.coil = Timeline(False)
        self._circuit = circuit
        self._temperature_c_at = temperature_c_at
        self._transmitters = own = _Transmitters(circuit, ramp_on_s=0.0, ramp_off_s=0.0)
        self.commands |= {"transmit": own.commands["transmit"], "renew": own.renew}
        self.commands |= {"off": self._off, "status": self._status, "coil": self._coil}

    async def start(self) -> dict[str, object]:
        return await super().start() | {"driver": "framed-bird", **self._transmitters.ratings}

    async def reboot(self) -> None:
        self._off({})
        await super().reboot()

    def _off(self, arguments: Message) -> Message:
        self._coil({"on": False})
        return self._transmitters.commands["off"](arguments)

    def _status(self, arguments: Message) -> Message:
        self._transmitters.temperature_c = round(self._temperature_c_at(self.world.now_s()), 2)
        status = self._transmitters.commands["status"](arguments)
        return {key: value for key, value in status.items() if key != "ramp_off_s"}

    def _coil(self, arguments: Message) -> Message:
        require_arguments(arguments, "on")
        if not isinstance(arguments["on"], bool):
            raise Refusal("on must be true or false")
        self.coil.set(self.world.now_s(), arguments["on"])
        return arguments
