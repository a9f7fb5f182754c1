"""Completes TEM settings from a `.gex` file or a preset."""

from collections.abc import Iterable
from pathlib import Path

from emdaq.formats.toml import Table, overlaid
from emdaq.methods.tem.gex import gex_settings
from emdaq.methods.tem.waveform import with_linear_ramp
from emdaq_dsp.tem.settings import Pulse

_LOOP_KEYS = ("loop_side_m", "loop_corners_m")


def inline_gex(table: Table, folder: Path) -> Table:
    """A segment's own keys come first, then those for all segments, then the file's."""
    own = _with_one_loop(table)
    if not isinstance(own.get("gex"), str):
        return own
    described = _with_one_loop(gex_settings(folder / own.pop("gex")))
    shared = _picked(own.get("transmitter"), Pulse.model_fields) | _picked(own, ["gates"])
    shared |= _picked(own.get("receiver"), ["lowpass_hz"])
    merged = overlaid(described, own)
    merged.pop("gates", None)  # each segment gets them
    by_name = {segment["name"]: segment for segment in described["segments"]}
    given = own.get("segments", [{"name": name} for name in by_name])
    if isinstance(given, list) and all(isinstance(segment, dict) for segment in given):
        merged["segments"] = [_changed(by_name.get(str(s.get("name")), {}), shared | s) for s in given]
    return merged


def _with_one_loop(table: Table) -> Table:
    """A loop that is given one way replaces a preset's or a file's that is given the other way."""
    if loop := _picked(table.get("transmitter"), _LOOP_KEYS):
        return overlaid(table, {"transmitter": dict.fromkeys(_LOOP_KEYS) | loop})
    return dict(table)


def _picked(table: object, keys: Iterable[str]) -> Table:
    """Whatever is no table is left for validation to refuse."""
    return {key: table[key] for key in keys if key in table} if isinstance(table, dict) else {}


def _changed(described: Table, own: Table) -> Table:
    segment = described | own
    if not described:
        return segment
    if isinstance(gates := own.get("gates"), dict) and gates.keys() <= {"taper"}:
        segment["gates"] = described["gates"] | gates
    if "waveform" not in own and isinstance(ramp_s := own.get("ramp_off_s"), float) and ramp_s > 0:
        segment["waveform"] = with_linear_ramp(described["waveform"], ramp_s)
    return segment


def segments_of_preset(own: Table, preset: Table) -> Table:
    """Loop and wiring stay the station file's."""
    if not (own.get("segments") and preset.get("segments")):
        return {}
    shared = _picked(preset.get("transmitter"), Pulse.model_fields)
    return {"segments": [shared | segment for segment in preset["segments"]]}
