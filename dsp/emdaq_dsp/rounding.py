"""Numbers that are short in JSON, for previews."""

import numpy as np

from emdaq_dsp.stream import Floats


def significant(values: Floats, digits: int) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.nan_to_num(digits - 1 - np.floor(np.log10(np.abs(values))), posinf=0, neginf=0)
    # Whole powers of ten are exact where their inverses are not.
    up, down = 10 ** places.clip(0, 300), 10 ** (-places).clip(0, 300)
    rounded: Floats = np.rint(values * up / down) / up * down
    return rounded
