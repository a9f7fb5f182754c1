"""Universal Sounding Format files, as WalkTEM, sTEM, terraTEM and emdaq write them."""

import logging
import math
import re
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emdaq.methods.tem import waveform
from emdaq.methods.tem.file_sounding import FileSegment, FileSounding, require_rising
from emdaq.methods.tem.usf_syntax import Sounding, Sweep, soundings
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Floats
from emdaq_dsp.tem.survey import Decay, Geometry, rectangle

log = logging.getLogger(__name__)

MARK = re.compile(r"^\s*(//USF|//SOUNDINGS\s*:|/ARRAY\s*:|/SWEEP_NUMBER\s*:)", re.IGNORECASE | re.MULTILINE)
_PER_AREA = {"V/AM2": True, "V/AMP": False, "V/A": False}
_PERCENT_ABOVE = 0.1
"""No error in V/(A m2) is this large, so such a column is in per cent, as sTEM's is."""


def read_usf(path: Path) -> Iterator[FileSounding]:
    count, stated = 0, None
    for sounding in soundings(path):
        count, stated = count + 1, sounding.number("SOUNDINGS")
        yield _sounding(sounding)
    if stated and count < stated:
        log.warning("%s: //SOUNDINGS says %g, but there are %d; the file may be cut off", path, stated, count)


def _sounding(sounding: Sounding) -> FileSounding:
    notes = []
    if (stated := sounding.number("SWEEPS")) and stated != len(sounding.sweeps):
        notes.append(f"/SWEEPS says {stated:g}, but the file has {len(sounding.sweeps)}")
    moments: dict[Hashable, list[Sweep]] = {}
    noise = []
    for sweep in sounding.sweeps:
        require_rising(_times(sweep), sweep.place)
        points = sweep.number("POINTS")
        own = len(sounding.sweeps) == 1 or sweep.entries.get("POINTS") != sounding.entries.get("POINTS")
        if own and points and points != len(sweep.rows):
            notes.append(f"/POINTS says {points:g}, but the sweep has {len(sweep.rows)} rows")
        if sweep.number("SWEEP_IS_NOISE"):
            noise.append(sweep)
        else:
            moments.setdefault(_moment(sweep), []).append(sweep)
    geometries = {_geometry(sweep) for sweeps in moments.values() for sweep in sweeps}
    if len(geometries) != 1:
        cause = (
            "sweeps differ in loop or coil position; make a sounding of each"
            if moments
            else "it has only noise sweeps; remove it"
        )
        raise InputError(f"{sounding.place}: {cause}")
    if any("ST_DEV" in sweep.heading for sweep in sounding.sweeps):
        notes.append(
            "ST_DEV is read as the scatter of single transients, and divided by the root of STACK_SIZE"
        )
    segments = [_segment(sweeps, noise, str(k)) for k, sweeps in enumerate(moments.values(), 1)]
    return FileSounding(
        sounding.place,
        geometries.pop(),
        segments,
        times_from_ramp_start=True,
        notes=notes,
        fields=_fields(sounding),
    )


def _times(sweep: Sweep) -> Floats:
    time_s = sweep.column("TIME")
    return np.empty(0) if time_s is None else time_s


def _receiving(sweep: Sweep) -> Hashable:
    return sweep.size("FREQUENCY"), sweep.size("COIL_SIZE"), _times(sweep).tobytes()


def _moment(sweep: Sweep) -> Hashable:
    """Equal for sweeps that may be stacked."""
    channel = sweep.text("CHANNEL") or (sweep.size("RAMP_TIME"), round(math.log2(sweep.size("CURRENT") or 1)))
    return (
        channel,
        sweep.size("LOOP_TURNS"),
        sweep.number("TIME_DELAY"),
        sweep.text("VOLTAGE_UNITS"),
        _receiving(sweep),
    )


def _geometry(sweep: Sweep) -> Geometry:
    if sweep.text("LENGTH_UNITS").upper() not in ("", "M"):
        raise InputError(f"{sweep.entries['LENGTH_UNITS'][0]}: lengths must be in metres, /LENGTH_UNITS: M")
    sides_m = sweep.numbers("LOOP_SIZE", (1, 2))
    if not sides_m or min(sides_m) <= 0:
        raise InputError(
            f"{sweep.place}: the loop's size is missing; add /LOOP_SIZE: 40, 40 with its sides in m"
        )
    x_m, y_m = (sweep.numbers("COIL_LOCATION", (2, 3)) or [0.0, 0.0])[:2]
    geometry = Geometry(
        loop_corners_m=tuple(sweep.pairs("LOOP_CORNERS")) or rectangle(sides_m[0], sides_m[-1]),
        loop_height_m=sweep.size("LOOP_HEIGHT") or 0.0,
        receiver_offset_m=(x_m, y_m),
        receiver_height_m=sweep.size("COIL_HEIGHT") or 0.0,
        coincident=sweep.text("ARRAY").upper().startswith(("SINGLE", "COINCIDENT")),
    )
    if not geometry.loop_area_m2:
        raise InputError(f"{sweep.place}: /LOOP_CORNERS enclose no area; give x, y of each corner in turn")
    return geometry


def _fields(sounding: Sounding) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "site": sounding.text("SOUNDING_NAME") or None,
        "file_header": {key: sounding.text(key) for key, (_, text) in sounding.entries.items() if text},
    }
    location = sounding.numbers("LOCATION", (2, 3)) if sounding.text("EPSG") == "4326" else []
    if any(location[:2]) and abs(location[0]) <= 180 and abs(location[1]) <= 90:  # 0, 0 is no fix
        fields |= dict(zip(("longitude_deg", "latitude_deg", "elevation_m"), location, strict=False))
    return fields


def _segment(sweeps: list[Sweep], noise: list[Sweep], ordinal: str) -> FileSegment:
    first = sweeps[0]
    units = first.text("VOLTAGE_UNITS").upper()
    if units not in _PER_AREA:
        raise InputError(f"{first.place}: /VOLTAGE_UNITS is '{units}'; it must be V/AM2 or V/AMP")
    components: dict[str, list[Sweep]] = {}
    for sweep in sweeps:
        components.setdefault(sweep.text("COMPONENT").lower() or "z", []).append(sweep)
    if "z" not in components or not set(components) <= set("xyz"):
        raise InputError(f"{first.place}: a channel needs /COMPONENT Z, and may also have X and Y")
    current_a = _mean([sweep.size("CURRENT") for sweep in sweeps])
    decays = {name: _stack(own) for name, own in components.items()}
    quiet = [sweep for sweep in noise if _receiving(sweep) == _receiving(first)]
    if len(quiet) > 1 and current_a:  # with no current to divide by, noise sweeps are as if at 1 A
        share = _weights(quiet).sum() / _weights(components["z"]).sum()
        decays["z"] = replace(decays["z"], noise=_stack(quiet).error * math.sqrt(share) / current_a)
    time_s, width_s = _times(first), first.column("WIDTH")
    half_s = 0.0 if width_s is None else np.nan_to_num(width_s) / 2
    open_s, close_s = first.column("TIMEOPEN"), first.column("TIMECLOSE")
    if open_s is None or close_s is None:
        open_s, close_s = time_s - half_s, time_s + half_s
    if not ((open_s <= time_s) & (time_s <= close_s)).all():
        raise InputError(
            f"{first.place}: a gate's TIME is not between its opening and closing; correct that row"
        )
    geometry, turns = _geometry(first), math.ceil(first.size("LOOP_TURNS") or 1)
    delay_s = first.number("TIME_DELAY") or 0.0
    return FileSegment(
        name=first.text("CHANNEL_NAME") or first.text("CHANNEL") or ordinal,
        time_s=time_s + delay_s,
        open_s=open_s + delay_s,
        close_s=close_s + delay_s,
        decays=decays,
        area_m2=first.size("COIL_SIZE") or (geometry.loop_area_m2 * turns if geometry.coincident else None),
        per_area=_PER_AREA[units],
        current_a=current_a,
        turns=turns,
        lowpass_hz=tuple(
            hz for hz, order in first.pairs("LOW_PASS") if hz > 0 for _ in range(min(math.ceil(order), 8))
        ),
        taper=min(first.size("GATE_TAPER") or 0.0, 1.0),
        transients=int(_weights(components["z"]).sum()) if first.size("STACK_SIZE") else None,
        **_drive(sweeps),
    )


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _drive(sweeps: list[Sweep]) -> dict[str, Any]:
    first = sweeps[0]
    drive: dict[str, Any] = {
        "ramp_off_s": _mean([sweep.size("RAMP_TIME") for sweep in sweeps]),
        "base_frequency_hz": first.size("FREQUENCY"),
        "on_time_s": abs(first.number("TX_TURNONTIME") or 0.0) or None,
        "ramp_on_s": first.size("RAMP_TIME_ON") or first.size("RAMP_ON_TIME"),
    }
    if points := first.pairs("TX_RAMP"):
        drive["waveform"], drive["waveform_end_s"] = waveform.last_pulse(points, first.entries["TX_RAMP"][0])
        # sTEM's FREQUENCY counts pulses of both signs, so the table is the surer source.
        drive["base_frequency_hz"] = waveform.base_frequency_hz(points) or drive["base_frequency_hz"]
    return drive


def _weights(sweeps: list[Sweep]) -> Floats:
    return np.array([sweep.size("STACK_SIZE") or 1.0 for sweep in sweeps])


def _decay(sweep: Sweep) -> Decay:
    factor = sweep.size("FIELD_SHIFT_FACTOR") or 1.0
    volts, error = sweep.column("VOLTAGE"), sweep.column("ERROR_BAR", "ST_DEV")
    assert volts is not None
    clipped = np.zeros(len(volts), bool)
    if error is None:
        error = np.full(len(volts), np.nan)
    elif (error > 0).any():
        clipped = np.logical_and.accumulate(error == 0)  # a saturated receiver does not scatter
        per_area = _PER_AREA.get(sweep.text("VOLTAGE_UNITS").upper())
        if "ERROR_BAR" not in sweep.heading:
            error = error / math.sqrt(sweep.size("STACK_SIZE") or 1)
        elif per_area and np.nanmedian(error) > _PERCENT_ABOVE:
            error = error * volts / 100
    if (stated := sweep.column("CLIPPED")) is not None:
        clipped = stated == 1
    quality, noise = sweep.column("QUALITY", "MASK"), sweep.column("NOISE")
    masked = _times(sweep) < (sweep.number("RX_FRONTGATE") or -np.inf)
    if (stated := sweep.column("MASKED")) is not None:  # our own files say why QUALITY is 0
        masked |= stated == 1
    elif quality is not None:
        masked |= quality == 0
    return Decay(volts * factor, np.abs(error) * factor, clipped, noise, masked)


def _stack(sweeps: list[Sweep]) -> Decay:
    """The mean by stack size. Its error is the larger of the stated one and that from the scatter."""
    decays = [_decay(sweep) for sweep in sweeps]
    if len(decays) == 1:
        return decays[0]
    volts, errors, clipped, masked = (
        np.array([getattr(decay, name) for decay in decays])
        for name in ("measured", "error", "clipped", "masked")
    )
    present = ~np.isnan(volts)
    good = present & ~masked & ~clipped
    use = np.where(good.any(axis=0), good, present)  # a gate with no good sweep keeps its value, flagged
    count = use.sum(axis=0)
    weights = use * _weights(sweeps)[:, None]
    weights /= np.where(count > 0, weights.sum(axis=0), np.nan)
    mean = (weights * np.nan_to_num(volts)).sum(axis=0)
    scatter = (weights * np.nan_to_num(volts - mean) ** 2).sum(axis=0) / np.where(
        count > 1, count - 1, np.nan
    )
    stated = (np.where(use, weights * errors, 0) ** 2).sum(axis=0)
    error = np.where(count > 0, np.sqrt(np.fmax(scatter, stated)), np.nan)
    return Decay(mean, error, (clipped & use).any(axis=0), masked=(masked & use).any(axis=0))
