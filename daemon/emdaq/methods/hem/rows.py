"""A HEM sample as a row of a table."""

from emdaq.formats.rows import Row, flat
from emdaq_dsp.hem.results import HemSample

_SAMPLE_START = ("time_s", "longitude_deg", "latitude_deg", "elevation_m", "flight", "line", "fiducial")


def sample_rows(sample: HemSample) -> list[Row]:
    """Pairs go by number, as a measured frequency changes from one sample to the next."""
    table = dict.fromkeys(_SAMPLE_START) | sample.model_dump(exclude={"replaces"})
    table |= {"flags": " ".join(sample.flags), "coil_flags": list(map(" ".join, sample.coil_flags))}
    lists = {name: values for name, values in table.items() if isinstance(values, list)}
    row = dict(flat("", {name: value for name, value in table.items() if name not in lists}))
    row["provisional"] = sample.provisional
    for at in range(len(sample.frequency_hz)):
        row |= {f"{name}_{at + 1}": values[at] for name, values in lists.items()}
    return [row]
