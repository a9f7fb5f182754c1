"""One channel of a Metronix logger: an ATS file, or an ATSS file with its JSON."""

import json
import logging
import math
import re
import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import AliasChoices, BaseModel, ConfigDict, Field

from emdaq.formats.text import MAX_SETTINGS_BYTES, first_bytes, read_lines
from emdaq.formats.toml import validated
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

_ATS_HEADER_BYTES = 1024
_ATS_SLICED = 1080
_LOWEST_RATE_HZ, _HIGHEST_RATE_HZ = 1e-5, 1e9
_ATSS_NAME = re.compile(r"_T([a-z]+)_(?:.*_)?(\d+(?:\.\d+)?)(Hz|s)$", re.IGNORECASE)
_COPY_AGAIN = "copy it from the logger again"


class Sensor(BaseModel):
    """A Metronix sensor's type, serial number and calibration table."""

    model_config = ConfigDict(allow_inf_nan=False)

    sensor: str = ""
    serial: int = 0
    chopper: int = 0
    units_amplitude: str = "mV/nT"
    units_frequency: str = "Hz"
    units_phase: str = "degrees"
    f: list[float] = []
    a: list[float] = []
    p: list[float] = []


class _Sidecar(BaseModel):
    """The JSON of an ATSS file, in any of its three generations."""

    model_config = ConfigDict(allow_inf_nan=False)

    start: str = Field(validation_alias="datetime")
    fracs: float = Field(0.0, ge=0, le=1)
    latitude: float = Field(0.0, ge=-90, le=90)
    longitude: float = Field(0.0, ge=-360, le=360)
    elevation: float = 0.0
    azimuth: float | None = Field(None, validation_alias=AliasChoices("azimuth", "angle"))
    tilt: float = Field(0.0, validation_alias=AliasChoices("tilt", "dip"))
    units: str
    site: str = ""
    sensor_calibration: Sensor = Sensor()


@dataclass(frozen=True)
class ChannelFile:
    """The header values of one Metronix channel file, and access to its samples."""

    path: Path
    component: str
    rate_hz: float
    start: datetime
    """In whole seconds, as a microsecond is too coarse for the fraction."""
    start_fraction_s: float
    first_byte: int
    dtype: str
    count: int
    scale: float
    unit: str
    position: tuple[float, float, float]
    """Latitude, longitude and height."""
    site: str
    sensor: Sensor
    azimuth_deg: float | None
    dipole_m: float | None = None
    tilt_deg: float = 0.0

    def read(self, first: int, count: int) -> np.ndarray[Any, Any]:
        offset = self.first_byte + first * np.dtype(self.dtype).itemsize
        return np.fromfile(self.path, self.dtype, count, offset=offset)


def read_channel(path: Path) -> ChannelFile:
    return _ats(path) if path.suffix.lower() == ".ats" else _atss(path)


def _sample_count(path: Path, first_byte: int, dtype: str, promised: int | None = None) -> int:
    count, rest = divmod(path.stat().st_size - first_byte, np.dtype(dtype).itemsize)
    if count <= 0:
        raise InputError(f"{path}: it holds no samples, so it was cut off; {_COPY_AGAIN}")
    if promised and count < promised:
        log.warning("%s: cut short; reading the %d of %d samples that it holds", path, count, promised)
    elif rest or promised not in (None, count):
        log.warning("%s: cut short or never closed; reading the %d samples that it holds", path, count)
    return count


def _ats(path: Path) -> ChannelFile:
    header = first_bytes(path)
    if len(header) < _ATS_HEADER_BYTES:
        raise InputError(f"{path}: cut off within its header, after {len(header)} bytes; {_COPY_AGAIN}")

    def at(offset: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from("<" + layout, header, offset)

    def text(offset: int, length: int) -> str:
        return header[offset : offset + length].split(b"\0")[0].decode("utf-8", "replace").strip()

    length, version, count, rate_hz, start_s, mv_per_count = at(0, "HhIfId")
    if version == _ATS_SLICED:
        raise InputError(f"{path}: a sliced ATS file; split it into plain runs with Metronix's software")
    sound = (
        _LOWEST_RATE_HZ < rate_hz < _HIGHEST_RATE_HZ
        and 0 < abs(mv_per_count) < math.inf
        and text(0x26, 2).isalpha()
    )
    if length < _ATS_HEADER_BYTES or not 70 <= version < 100 or not sound:
        raise InputError(f"{path}: not an ATS file, or its header is damaged; {_COPY_AGAIN}")
    dtype = "<i8" if version >= 81 and at(0xAA, "h")[0] == 1 else "<i4"
    x1, y1, z1, x2, y2, z2, old_dipole_m, old_angle_deg = at(0x30, "8f")
    latitude, longitude, height_cm = at(0x60, "3i")
    laid_out = (x1, y1) != (x2, y2)
    return ChannelFile(
        path=path,
        component=text(0x26, 2).lower(),
        rate_hz=rate_hz,
        start=datetime.fromtimestamp(start_s, UTC),
        start_fraction_s=0.0,
        first_byte=length,
        dtype=dtype,
        count=_sample_count(path, length, dtype, at(0xF0, "Q")[0] if count == 0xFFFFFFFF else count),
        scale=mv_per_count,
        unit="mV",
        position=(latitude / 3.6e6, longitude / 3.6e6, height_cm / 100),
        site=text(0x150, 112),
        sensor=Sensor(sensor=text(0x28, 6), serial=at(0x2E, "h")[0], chopper=header[0x25]),
        azimuth_deg=math.degrees(math.atan2(y2 - y1, x2 - x1)) if laid_out else old_angle_deg or None,
        dipole_m=math.dist((x1, y1, z1), (x2, y2, z2)) or old_dipole_m or None,
    )


def _atss(path: Path) -> ChannelFile:
    first_bytes(path)  # explains a file that cannot be read
    name = _ATSS_NAME.search(path.stem)
    if not name or not _LOWEST_RATE_HZ < float(name[2]) < _HIGHEST_RATE_HZ:
        raise InputError(
            f"{path}: only an ATSS file's name gives its component and rate; "
            "name it like 084_ADU-08e_C02_THx_1024Hz.atss"
        )
    source = path.with_suffix(".json")
    if not source.is_file():
        raise InputError(f"{path}: {source.name}, which describes it, is missing; put it in the same folder")
    try:
        table = json.loads("\n".join(read_lines(source, MAX_SETTINGS_BYTES)))
        if isinstance(table, dict) and "datetime" not in table and {"date", "time"} <= table.keys():
            table["datetime"] = f"{table['date']}T{table['time']}"
        sidecar = validated(_Sidecar, table, source)
        start = datetime.fromisoformat(sidecar.start)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: damaged ({error}); {_COPY_AGAIN}") from None
    if path.with_suffix(".atmm").exists():
        log.warning("%s: the mask in its .atmm file is not applied", path)
    fraction = re.search(r":\d\d(\.\d+)", sidecar.start)
    return ChannelFile(
        path=path,
        component=name[1].lower(),
        rate_hz=float(name[2]) if name[3].lower() == "hz" else 1 / float(name[2]),
        start=start.replace(microsecond=0, tzinfo=start.tzinfo or UTC).astimezone(UTC),
        start_fraction_s=float(fraction[1]) if fraction else sidecar.fracs,
        first_byte=0,
        dtype="<f8",
        count=_sample_count(path, 0, "<f8"),
        scale=1.0,
        unit=sidecar.units,
        position=(sidecar.latitude, sidecar.longitude, sidecar.elevation),
        site=sidecar.site,
        sensor=sidecar.sensor_calibration,
        azimuth_deg=sidecar.azimuth,
        tilt_deg=sidecar.tilt,
    )
