"""The inverse Laplace transform of a diffusive response, as a short sum of complex exponentials.

The trapezoidal rule runs along a hyperbola around the negative real axis, where all the poles and cuts
of a layered earth and of first-order filters lie. One set of nodes serves every time in a range.
"""

import numpy as np

from emdaq_dsp.stream import Complexes

STEP = 0.25
OPENING = 1.0
"""Radians by which the arms lean left of the imaginary axis."""
LAST_EXPONENT = 30.0


def contour(earliest_s: float, latest_s: float) -> tuple[Complexes, Complexes]:
    """Nodes s (1/s) and weights w such that f(t) = Re sum of w F(s) exp(s t) between these times.

    This is the trapezoidal rule for f(t) = 1 / (2 pi i) * integral of F(s) exp(s t) ds, along

        s(x) = 2 / latest_s * (1 + sin(i x - OPENING)),    x = (j + 1/2) STEP,  j = 0, 1, ...

    The other half of the hyperbola gives the complex conjugate. No published source was used for the
    constants; the tests compare the results with a closed formula and with empymod.
    """
    scale = 2 / latest_s
    reach = np.arccosh((1 + LAST_EXPONENT / (scale * earliest_s)) / np.sin(OPENING))
    angle = 1j * np.arange(STEP / 2, reach + STEP, STEP) - OPENING
    return np.asarray(scale * (1 + np.sin(angle))), np.asarray(scale * STEP / np.pi * np.cos(angle))
