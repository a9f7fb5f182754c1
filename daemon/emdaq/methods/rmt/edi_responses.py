"""Transfer functions from a section of an EDI file: of impedances, of resistivities, or of cross-spectra."""

from typing import NamedTuple

import numpy as np

from emdaq.methods.rmt.edi_syntax import EdiBlock
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Complexes, Floats

_ELEMENTS = ("XX", "XY", "YX", "YY")


class Responses(NamedTuple):
    """The impedances and tippers of one section of an EDI file, with their errors and rotations."""

    frequency_hz: Floats
    values: Complexes
    """Shape (frequencies, 3, 2): the rows of Z in (mV/km)/nT, then the tipper. NaN where there is none."""
    errors: Floats
    rotation_deg: Floats
    tipper_rotation_deg: Floats


def tabulated(section: list[EdiBlock], sensor_azimuth_deg: float) -> Responses:
    blocks: dict[str, EdiBlock] = {}
    for block in section:
        name = block.name.removesuffix(".EXP")
        if blocks.setdefault(name, block) is not block and name.startswith(("FREQ", "Z", "RHO", "PHS")):
            raise InputError(f"{block.place}: a second >{block.name}; keep one")
    if "FREQ" not in blocks:
        raise InputError(f"{section[0].place}: the section has no >FREQ; export the file again")
    frequency_hz = blocks["FREQ"].values()

    def column(*names: str, default: Floats | float = np.nan) -> Floats:
        found = [blocks[name] for name in names if name in blocks]
        return found[0].values(len(frequency_hz)) if found else np.full(len(frequency_hz), default)

    def angles(data: str, *names: str, default: Floats | float) -> Floats:
        named = blocks[data].options.get("ROT", "").upper().removesuffix(".EXP") if data in blocks else ""
        fixed = {"NORTH": 0.0, "NONE": sensor_azimuth_deg}
        return column(default=fixed[named]) if named in fixed else column(named, *names, default=default)

    if "ZXYR" in blocks or "ZYXR" in blocks:
        values = [column(f"Z{name}R") + 1j * column(f"Z{name}I") for name in _ELEMENTS]
        errors = [np.sqrt(np.abs(column(f"Z{name}.VAR"))) for name in _ELEMENTS]
        rotation_deg = angles("ZXYR", "ZROT", default=sensor_azimuth_deg)
    else:
        values, errors = [], []
        for name in _ELEMENTS:
            rho, phase_deg = column(f"RHO{name}"), column(f"PHS{name}")
            rho[rho <= 0] = np.nan
            folded = name == "YX" and (np.abs(phase_deg) < 90).sum() > (np.abs(phase_deg) > 90).sum()
            values.append(
                np.sqrt(5 * frequency_hz.clip(0) * rho) * np.exp(1j * np.radians(phase_deg - 180 * folded))
            )
            share = np.fmax(np.radians(column(f"PHS{name}.ERR")), column(f"RHO{name}.ERR") / rho / 2)
            errors.append(np.abs(values[-1]) * share)
        rotation_deg = angles("RHOXY", "RHOROT", default=sensor_azimuth_deg)
    values += [column(f"T{axis}R") + 1j * column(f"T{axis}I") for axis in "XY"]
    errors += [np.sqrt(np.abs(column(f"T{axis}VAR", f"T{axis}.VAR"))) for axis in "XY"]
    shaped = [np.transpose(part).reshape(-1, 3, 2) for part in (values, errors)]
    return Responses(
        frequency_hz, shaped[0], shaped[1], rotation_deg, angles("TXR", "TROT", default=rotation_deg)
    )


def from_spectra(section: list[EdiBlock], kinds: dict[str, str], sensor_azimuth_deg: float) -> Responses:
    """`kinds` gives each measurement's CHTYPE. A second HX and HY are the remote reference."""
    names = [kinds.get(word.lstrip("0"), "") for word in section[0].words()]
    if absent := [name for name in ("EX", "EY", "HX", "HY") if name not in names]:
        raise InputError(
            f"{section[0].place}: the spectra lack {', '.join(absent)}; export impedances instead"
        )
    local = [names.index(name) for name in ("HX", "HY")]
    remote = [
        max(at for at, name in enumerate(names) if name in (f"H{a}", f"R{a}", f"RH{a}", f"RRH{a}"))
        for a in "XY"
    ]
    outputs = [names.index(name) for name in ("EX", "EY", "HZ") if name in names]
    spectra = [block for block in section if block.name == "SPECTRA"]
    values, errors = np.full((len(spectra), 3, 2), np.nan + 0j), np.full((len(spectra), 3, 2), np.nan)
    for at, block in enumerate(spectra):
        packed = block.values(len(names) ** 2).reshape(len(names), -1)
        # Real parts lie below the diagonal, and imaginary ones above it.
        lower = np.tril(packed, -1) + 1j * np.triu(packed, 1).T
        power = lower + lower.conj().T + np.diag(packed.diagonal())
        crossed = power[np.ix_(local, remote)]
        if not np.isfinite(crossed).all() or not np.linalg.det(crossed):
            continue
        inverse = np.linalg.inv(crossed)
        spread = (inverse.conj().T @ power[np.ix_(remote, remote)] @ inverse).diagonal().real
        for row, output in enumerate(outputs):
            values[at, row] = power[output, remote] @ inverse
            mix, among = np.array([1, *-values[at, row]]), [output, *local]
            residual = (mix @ power[np.ix_(among, among)] @ mix.conj()).real
            errors[at, row] = np.sqrt(np.abs(residual * spread / (block.number("AVGT") or np.nan)))
    rotation_deg = np.array([block.number("ROTSPEC", sensor_azimuth_deg) for block in spectra])
    return Responses(
        np.array([block.number("FREQ") for block in spectra]), values, errors, rotation_deg, rotation_deg
    )
