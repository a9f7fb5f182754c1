"""A Keithley 6221 in its wave mode."""

import math
from dataclasses import replace

from emdaq_simulators.circuit import Circuit, Excitation
from emdaq_simulators.devices.base.scpi import Parser, ScpiDevice, ScpiError, boolean, choice, number

WAVE = "SOURce[1]:WAVE"
OVER_TEMPERATURE, COMPLIANCE = 4, 8


class Simulated6221(ScpiDevice):
    """A simulated Keithley 6221 current source.

    When its duration ends the current stops, but the output still reads as on.
    """

    PLUS = ""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__("KEITHLEY INSTRUMENTS INC.,MODEL 6221,SIMULATED,D03  /700x")
        self.over_temperature = False
        """Set this at any time."""
        self._circuit = circuit
        self._armed: Excitation | None = None
        self._running = False
        self.setting("OUTPut[1][:STATe]", "output", False, boolean)
        self.setting("OUTPut[1]:LTEarth", "low_earthed", False, boolean)
        self.setting("[SOURce[1]:]CURRent", "direct_a", 0.0, number(0, 0))  # the circuit carries no DC
        self.setting("[SOURce[1]:]CURRent:COMPliance", "compliance_v", 10.0, number(0.1, 105))
        for pattern, key, default, parser in (
            ("FUNCtion", "function", "SIN", choice("SINusoid", "SQUare")),
            ("FREQuency", "frequency_hz", 1000.0, number(1e-3, 1e5)),
            ("AMPLitude", "peak_a", 1e-3, number(2e-12, 0.105)),
            ("OFFSet", "offset_a", 0.0, number(0, 0)),
            ("DCYCle", "duty_percent", 50.0, number(50, 50)),
            ("RANGing", "ranging", "BEST", choice("BEST", "FIXed")),
            ("DURation:TIME", "duration_s", math.inf, number(100e-9, 999999.999, infinite=True)),
        ):
            self.setting(f"{WAVE}:{pattern}", key, default, self._only_unarmed(parser))
        self.handle(f"{WAVE}:ARM", self._arm)
        self.handle(f"{WAVE}:INITiate", self._initiate)
        self.handle(f"{WAVE}:ABORt", self._abort)
        self.handle("STATus:MEASurement:CONDition?", self._condition)

    async def start(self) -> dict[str, object]:
        return {"driver": "keithley-6221", "resource": await self.listen()}

    def reset(self) -> None:
        super().reset()
        self._armed = None

    def after_command(self) -> None:
        if self._running and not self.values["output"]:
            self._running = False
            self._circuit.excite(None)

    def _only_unarmed(self, parser: Parser) -> Parser:
        def parse(text: str) -> object:
            if self._armed:
                raise ScpiError(-221)
            return parser(text)

        return parse

    def _arm(self) -> None:
        if self._armed:
            raise ScpiError(-221)
        values = self.values
        wave = Excitation("sine", values["frequency_hz"], values["peak_a"], 0.0, values["duration_s"])
        self._armed = wave if values["function"] == "SIN" else replace(wave, shape="square")

    def _initiate(self) -> None:
        if not self._armed or self._running:
            raise ScpiError(-221)
        now_s = self._circuit.world.now_s()
        self._running = self.values["output"] = True
        self._circuit.excite(replace(self._armed, start_s=now_s, end_s=now_s + self._armed.end_s))

    def _abort(self) -> None:
        self._armed = None
        if self._running:
            self.values["output"] = False

    def _condition(self) -> int:
        in_compliance = self._running and self._circuit.energised and not self._circuit.conducts()
        return COMPLIANCE * in_compliance + OVER_TEMPERATURE * self.over_temperature
