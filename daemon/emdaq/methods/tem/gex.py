"""Aarhus Workbench system descriptions (.gex), as TEM settings."""

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

from emdaq.formats.tables import NumberReader
from emdaq.formats.text import MAX_SETTINGS_BYTES, read_lines
from emdaq.formats.toml import Table
from emdaq.methods.tem.waveform import last_pulse
from emdaq_dsp.errors import InputError
from emdaq_dsp.tem.survey import rectangle

log = logging.getLogger(__name__)

GATE_MARGIN = 1.05
"""Workbench leaves out gates that open before this multiple of the ramp's end."""


class _Section:
    def __init__(self, path: Path, name: str, reader: NumberReader) -> None:
        self.path, self.name, self._reader = path, name, reader
        self.entries: dict[str, tuple[int, str]] = {}
        """Line number and text, by key in lower case."""

    def text(self, key: str) -> str:
        return self.entries.get(key.lower(), (0, ""))[1]

    def numbers(self, key: str, count: int) -> list[float]:
        words = self.text(key).split()
        if not words:
            raise InputError(f"{self.path}, [{self.name}]: {key} is missing; add it")
        try:
            if len(words) != count:
                raise ValueError(f"{len(words)} value(s) where {count} belong")
            return [self._reader.read(word) for word in words]
        except ValueError as error:
            raise InputError(f"{self.path}, line {self.entries[key.lower()][0]}, {key}: {error}") from None

    def number(self, key: str, default: float | None = None) -> float:
        return default if default is not None and not self.text(key) else self.numbers(key, 1)[0]

    def count(self, key: str, default: int | None = None) -> int:
        value = float(self.number(key, default))
        if value < 0 or not value.is_integer():
            raise InputError(f"{self.path}, [{self.name}]: {key} must be a whole number, not {value:g}")
        return int(value)

    def table(self, prefix: str, count: int) -> list[list[float]]:
        """The rows of numbered keys, such as GateTime01, GateTime02 ..."""
        matches = (re.fullmatch(rf"{re.escape(prefix.lower())}([0-9]+)", key) for key in self.entries)
        keys = {int(match[1]): match[0] for match in matches if match}
        for row in range(1, len(keys) + 1):
            if row not in keys:
                raise InputError(f"{self.path}, [{self.name}]: {prefix}{row:02d} is missing; add it")
        return [self.numbers(keys[row], count) for row in sorted(keys)]


def gex_settings(path: Path) -> Table:
    """Loop, receiver position, and a segment for each moment's z channel. Times are from the ramp's end."""
    sections = list(_sections(path))
    general = next((section for section in sections if section.name.lower() == "general"), None)
    if general is None:
        raise InputError(f"{path}: no [General] section; give an Aarhus Workbench .gex file")
    channels = [
        section
        for section in sections
        if section.name.lower().startswith("channel")
        and section.text("ReceiverPolarizationXYZ").upper() in ("Z", "")
        and section.text("TransmitterMoment").lower() != "noise"
    ]
    coils = {channel.count("RxCoilNumber", 1) for channel in channels}
    places = {tuple(general.numbers(f"RxCoilPosition{coil}", 3)) for coil in coils}
    if len(places) != 1:
        raise InputError(f"{path}: z channels at {len(places)} receiver positions; the file needs just one")
    loop = general.numbers("TxCoilPosition1", 3) if general.text("TxCoilPosition1") else [0.0, 0.0, 0.0]
    x_m, y_m, down_m = (at - origin for at, origin in zip(places.pop(), loop, strict=True))
    corners = general.table("TxLoopPoint", 2) or list(
        map(list, rectangle(*general.numbers("TxLoopSides", 2)))
    )
    moments = [channel.text("TransmitterMoment").upper() for channel in channels]
    names = [
        moment if moment and moments.count(moment) == 1 else channel.name
        for moment, channel in zip(moments, channels, strict=True)
    ]
    return {
        "transmitter": {"loop_corners_m": corners},
        "receiver": {"offset_m": [x_m, y_m], "above_loop_m": 0.0 - down_m},
        "segments": [
            {"name": name, **_segment(general, channel, moment)}
            for name, channel, moment in zip(names, channels, moments, strict=True)
        ],
    }


def _sections(path: Path) -> Iterator[_Section]:
    section, reader = None, NumberReader()
    lines = read_lines(path, MAX_SETTINGS_BYTES, warn_if_cut=True)
    for number, line in enumerate(map(str.strip, lines), 1):
        if heading := re.fullmatch(r"\[(.*)\]", line):
            yield (section := _Section(path, heading[1].strip(), reader))
        elif section and "=" in line and not line.startswith("/"):
            key, _, value = map(str.strip, line.partition("="))
            value = value.strip('"')
            if section.text(key) not in ("", value):
                raise InputError(f"{path}, line {number}: {key} is given twice; remove one")
            section.entries[key.lower()] = (number, value)


def _segment(general: _Section, channel: _Section, moment: str) -> Table:
    points = general.table(f"Waveform{moment}Point", 2) or general.table("WaveformPoint", 2)
    pulse, end_s = last_pulse([(t, i) for t, i in points], f"{general.path}, Waveform{moment}Point")
    turns = f"NumberOfTurns{moment}" if general.text(f"NumberOfTurns{moment}") else "NumberOfTurns"
    coil_filter = f"RxCoilLPFilter{channel.count('RxCoilNumber', 1)}"
    filters = [
        s.numbers(key, 2) for s, key in ((general, coil_filter), (channel, "TiBLowPassFilter")) if s.text(key)
    ]
    if (factor := channel.number("GateFactor", 1)) != 1:
        log.warning(
            "%s, [%s]: GateFactor is not applied; if the data still need it, divide receiver.area_m2 by %g",
            *(channel.path, channel.name, factor),
        )
    return {
        "current_a": channel.number("TxApproximateCurrent"),
        "turns": general.count(turns),
        "base_frequency_hz": channel.number("RepFreq"),
        "waveform": [list(point) for point in pulse],
        "lowpass_hz": [hz for order, hz in filters for _ in range(min(math.ceil(order), 8))],
        "gates": _gates(general, channel, moment, end_s),
    }


def _gates(general: _Section, channel: _Section, moment: str, ramp_end_s: float) -> Table:
    table = general.table(f"GateTime{moment}", 3) or general.table("GateTime", 3)
    count = channel.count("NoGates", len(table))
    if count > len(table):
        raise InputError(
            f"{channel.path}, [{channel.name}]: NoGates is {count}, but the gate table has {len(table)}"
        )
    if (removed_from := int(channel.number("RemoveGatesFrom", 0))) > 0:
        count = min(count, removed_from - 1)
    shift_s = channel.number("GateTimeShift", 0)
    earliest_s = GATE_MARGIN * ramp_end_s
    if (front_s := channel.number("FrontGateTime", -1)) >= 0:
        earliest_s = max(earliest_s, front_s + shift_s + general.number("FrontGateDelay", 0))
    shift_s += channel.number("MeaTimeDelay", 0)
    wanted = table[channel.count("RemoveInitialGates", 0) : count]
    gates = [(open_s, close_s) for _, open_s, close_s in wanted if open_s + shift_s >= earliest_s]
    if not gates:
        raise InputError(
            f"{channel.path}, [{channel.name}]: no gate is left after the ramp; check the gate times"
        )
    return {
        "open_s": [open_s + shift_s - ramp_end_s for open_s, _ in gates],
        "close_s": [close_s + shift_s - ramp_end_s for _, close_s in gates],
    }
