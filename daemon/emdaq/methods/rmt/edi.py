"""RMT soundings from an EDI file, the SEG's format for magnetotellurics."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from emdaq.methods.rmt.edi_responses import Responses, from_spectra, tabulated
from emdaq.methods.rmt.edi_syntax import OHM_PER_FIELD_UNIT, EdiBlock, read_blocks
from emdaq_dsp.errors import InputError
from emdaq_dsp.rmt.impedance import tensor_band
from emdaq_dsp.rmt.results import RmtSounding, TensorBand
from emdaq_dsp.stream import Complexes, Floats

MARK = re.compile(r"^\s*>\s*HEAD\b", re.MULTILINE | re.IGNORECASE)
_ANGLE = re.compile(
    r"([+-]?)(\d+\.?\d*|\.\d+)(?:e\+?0+)?(?::([0-5]?\d(?:\.\d*)?))?(?::([0-6]?\d(?:\.\d*)?))?"
)
_METRES_PER_FOOT = 0.3048


def read_edi(path: Path, settings_file: Path | None = None) -> Iterator[RmtSounding]:
    """A sounding for each section. Spectra are used only where there are no impedances."""
    if settings_file:
        raise InputError(f"{path}: an EDI file is already processed; leave out --settings")
    blocks = read_blocks(path)
    kinds, azimuths = {}, []
    for block in (block for block in blocks if block.name in ("HMEAS", "EMEAS")):
        kind = kinds[block.options.get("ID", "").lstrip("0")] = block.options.get("CHTYPE", "").upper()
        azimuths += [block.number("AZM", 0.0)] if kind == "HX" else []
    azimuth_deg = azimuths[0] if azimuths else 0.0
    starts = [at for at, block in enumerate(blocks) if block.name.startswith("=")]
    sections = [blocks[first:end] for first, end in zip(starts, [*starts[1:], None], strict=False)]
    tables = [section for section in sections if section[0].name == "=MTSECT"]
    chosen = tables or [section for section in sections if section[0].name == "=SPECTRASECT"]
    if not chosen:
        raise InputError(f"{path}: it has no >=MTSECT or >=SPECTRASECT; export it with impedances")
    for number, section in enumerate(chosen, 1):
        responses = tabulated(section, azimuth_deg) if tables else from_spectra(section, kinds, azimuth_deg)
        tensor, rotation_deg = _tensor(responses, section[0].place)
        notes = dict(_notes(tensor, len(responses.frequency_hz)))
        names = [blocks[0].options.get("DATAID"), section[0].options.get("SECTID")]
        yield RmtSounding.model_validate(
            {
                "id": str(number),
                "site": next(filter(None, names if len(chosen) == 1 else names[::-1]), None),
                "duration_s": math.nan,
                "rotation_deg": rotation_deg,
                "tensor": tensor,
                "flags": list(notes),
                "notes": list(notes.values()),
                **_position(blocks),
            }
        )


def _tensor(responses: Responses, place: str) -> tuple[list[TensorBand], float]:
    """On the file's axes where all frequencies share them, and otherwise turned to north."""
    if not (responses.frequency_hz > 0).all():
        raise InputError(f"{place}: a frequency is missing or not above 0; correct it")
    kept = np.flatnonzero(np.isfinite(responses.values[:, [0, 1], [1, 0]]).any(axis=1))
    if not len(kept):
        raise InputError(f"{place}: no impedances, nor resistivities with phases; export it with them")
    angles = responses.rotation_deg[kept]
    rotation_deg = float(angles[0]) if np.ptp(angles) == 0 else 0.0
    tensor = []
    for at in kept[np.argsort(responses.frequency_hz[kept], kind="stable")]:
        values, errors = responses.values[at], responses.errors[at]
        impedance, error = _turned(values[:2], errors[:2], rotation_deg - responses.rotation_deg[at])
        if np.isnan(impedance).all():
            raise InputError(
                f"{place}: the axes vary, and the tensor at {responses.frequency_hz[at]:g} Hz "
                "is too incomplete to turn; export it at one rotation"
            )
        tipper = _turned(values[2], errors[2], rotation_deg - responses.tipper_rotation_deg[at])
        tensor.append(
            tensor_band(
                float(responses.frequency_hz[at]),
                impedance * OHM_PER_FIELD_UNIT,
                error * OHM_PER_FIELD_UNIT,
                tipper if np.nan_to_num(tipper[0]).any() else None,
                rotation_deg,
            )
        )
    return tensor, rotation_deg


def _turned(values: Complexes, errors: Floats, angle_deg: float) -> tuple[Complexes, Floats]:
    """A tensor or a tipper on axes that lie so much further clockwise."""
    if angle_deg == 0:
        return values, errors
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    turn = np.array([[cos, sin], [-sin, cos]])
    left = turn if values.ndim == 2 else np.eye(2)
    return left @ values @ turn.T, np.sqrt(left**2 @ errors**2 @ turn.T**2)


def _notes(tensor: list[TensorBand], listed: int) -> Iterator[tuple[str, str]]:
    if len(tensor) < listed:
        yield (
            "empty_frequencies",
            f"{listed - len(tensor)} of the file's frequencies have neither Zxy nor Zyx.",
        )
    if count := sum(bool(np.isnan(band.impedance_ohm).any()) for band in tensor):
        yield (
            "partial_tensor",
            f"The file lacks elements of the tensor at {count} frequencies; they are null.",
        )
    if count := sum(math.isnan(band.rho_xy_error_ohm_m + band.rho_yx_error_ohm_m) for band in tensor):
        yield "no_errors", f"The file lacks errors of Zxy or Zyx at {count} frequencies; they are null."


def _position(blocks: list[EdiBlock]) -> dict[str, float]:
    """From the head, or else the reference point. 0, 0 stands for none."""
    for block, prefix in (
        (b, "REF" * (b.name != "HEAD")) for b in blocks if b.name in ("HEAD", "=DEFINEMEAS")
    ):
        latitude_deg = _degrees(block, f"{prefix}LAT", 90)
        longitude_deg = _degrees(block, f"{prefix}LONG", 360) or _degrees(block, f"{prefix}LON", 360)
        if latitude_deg or longitude_deg:
            feet = block.options.get("UNITS", "").upper() in ("FT", "FEET")
            elevation_m = block.number(f"{prefix}ELEV") * (_METRES_PER_FOOT if feet else 1)
            position = {"latitude_deg": latitude_deg, "longitude_deg": math.remainder(longitude_deg, 360)}
            return position | ({"elevation_m": elevation_m} if abs(elevation_m) < 1e5 else {})
    return {}


def _degrees(block: EdiBlock, key: str, limit_deg: float) -> float:
    text = block.options.get(key) or "0"
    match = _ANGLE.fullmatch(text.lower().replace("\N{MINUS SIGN}", "-").replace(",", "."))
    parts = match.groups()[1:] if match else ()
    size_deg: float = sum(float(part or 0) / 60**place for place, part in enumerate(parts))
    if not match or size_deg > limit_deg:
        raise InputError(
            f"{block.place}: {key}={text} is not a position; write degrees, as -12.5 or -12:30:00"
        )
    return -size_deg if match[1] == "-" else size_deg
