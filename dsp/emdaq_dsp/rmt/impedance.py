"""Quantities derived from an impedance in ohms: resistivities, invariants, strike and depths."""

import cmath
import math

import numpy as np

from emdaq_dsp.constants import MU0
from emdaq_dsp.rmt.results import Invariant, TensorBand
from emdaq_dsp.stream import Complexes, Floats

BANDS_PER_DECADE = 8
STRIKE_SIGMAS = 4.0
DOI_SKIN_DEPTHS = 1.5


def apparent(impedance_ohm: complex, error_ohm: float, frequency_hz: float) -> Invariant:
    """Apparent resistivity and phase of an impedance Z = E / H in ohms, with their errors.

        rho = |Z|^2 / (2 pi f mu0)  in ohm m,    phase = arg Z  in degrees

    An error e of Z gives 2 rho e / |Z| and e / |Z| radians. Source: Farag (2005, eqs. 3.6 and 3.7). Eq. 3.7
    takes an absolute value; here the phase keeps its quadrant.
    """
    size_ohm = abs(impedance_ohm)
    share = error_ohm / size_ohm if size_ohm else math.nan
    rho_ohm_m = size_ohm**2 / (2 * math.pi * frequency_hz * MU0)
    return Invariant(
        rho_ohm_m=rho_ohm_m,
        rho_error_ohm_m=2 * share * rho_ohm_m,
        phase_deg=math.degrees(cmath.phase(impedance_ohm)),
        phase_error_deg=math.degrees(share),
    )


def depths(value: Invariant, frequency_hz: float) -> dict[str, float]:
    """Schmucker's rho* (ohm m) and z* (metres), and the depth of investigation (metres).

        z* = sqrt(rho / (omega mu0)) sin(phase)
        rho* = rho / (2 sin^2(phase)) below 45 degrees, and 2 rho cos^2(phase) from 45 degrees up
        depth of investigation = 1.5 sqrt(2 rho / (omega mu0))

    rho* and z* are NaN unless the phase is between 0 and 90 degrees. Source: Farag (2005, eqs. 3.8 to 3.12).
    """
    reach_m = math.sqrt(value.rho_ohm_m / (2 * math.pi * frequency_hz * MU0))
    phase = math.radians(value.phase_deg) if 0 < value.phase_deg < 90 else math.nan
    factor = 0.5 / math.sin(phase) ** 2 if phase < math.pi / 4 else 2 * math.cos(phase) ** 2
    return {
        "rho_star_ohm_m": factor * value.rho_ohm_m,
        "z_star_m": reach_m * math.sin(phase),
        "doi_m": DOI_SKIN_DEPTHS * math.sqrt(2) * reach_m,
    }


def tensor_band(
    frequency_hz: float,
    impedance_ohm: Complexes,
    error_ohm: Floats,
    tipper: tuple[Complexes, Floats] | None = None,
    rotation_deg: float = 0.0,
) -> TensorBand:
    """All quantities that follow from the 2 x 2 impedance tensor (ohms) at one frequency.

        invariants:  (Zxy - Zyx) / 2,  sqrt(Zxx Zyy - Zxy Zyx),  sqrt(-Zxy Zyx)
        skew = |Zxx + Zyy| / |Zxy - Zyx|
        tan(4 strike) = -2 Re(D conj(S)) / (|S|^2 - |D|^2),  with D = Zxx - Zyy and S = Zxy + Zyx

    The strike is the rotation that minimises the diagonal. The errors of the invariants assume that those of
    the elements are independent. Farag (2005, 3.1) describes the skew, after Swift; the strike formula was
    not checked against a published source.
    """
    (xx, xy), (yx, yy) = impedance_ohm.tolist()
    crossed_error = math.hypot(error_ohm[0, 1], error_ohm[1, 0])

    def root(product: complex, terms: Floats) -> Invariant:
        value = cmath.sqrt(product)
        value *= -1 if (value * (xy - yx).conjugate()).real < 0 else 1
        return apparent(value, float(np.linalg.norm(terms)) / (2 * abs(value) or math.nan), frequency_hz)

    terms = np.abs(impedance_ohm[::-1, ::-1]) * error_ohm
    determinant = root(xx * yy - xy * yx, terms)
    modes = {
        "xy": apparent(xy, error_ohm[0, 1], frequency_hz),
        "yx": apparent(yx, error_ohm[1, 0], frequency_hz),
    }
    split, shear = xx - yy, xy + yx
    # Swift's angle leaves the least on the diagonal.
    angle = math.atan2(-2 * (split * shear.conjugate()).real, abs(shear) ** 2 - abs(split) ** 2) / 4
    directed = math.hypot(abs(split), abs(shear)) > STRIKE_SIGMAS * np.linalg.norm(error_ohm)
    return TensorBand.model_validate(
        {
            "frequency_hz": frequency_hz,
            "impedance_ohm": impedance_ohm.tolist(),
            "impedance_error_ohm": error_ohm.tolist(),
            **{
                f"{quantity}_{mode}_{rest}": number
                for mode, value in modes.items()
                for name, number in value
                for quantity, rest in [name.split("_", 1)]
            },
            "tipper_x": complex(tipper[0][0]) if tipper else None,
            "tipper_y": complex(tipper[0][1]) if tipper else None,
            "tipper_error": tipper[1].tolist() if tipper else None,
            "strike_deg": (math.degrees(angle) + rotation_deg) % 90 if directed else math.nan,
            "skew": abs(xx + yy) / (abs(xy - yx) or math.nan),
            "average": apparent((xy - yx) / 2, crossed_error / 2, frequency_hz),
            "determinant": determinant,
            "geometric": root(-xy * yx, terms[[0, 1], [1, 0]]),
            **depths(determinant, frequency_hz),
        }
    )
