"""Results of any type as the points of an RFC 7946 feature collection, with flat properties."""

import json
import math
from collections.abc import Iterable
from typing import Any, TextIO

from emdaq.formats.rows import Row, is_missing
from emdaq.offline.export.csv_table import lack_of_row
from emdaq.offline.export.rows import rows_of
from emdaq_dsp.messages import Result


def lack_of_position(result: Result) -> str | None:
    placed = not (is_missing(result.latitude_deg) or is_missing(result.longitude_deg))
    return lack_of_row(result) or (None if placed else f"{result.type} with no position")


def write_geojson(results: Iterable[Result], file: TextIO) -> None:
    file.write('{"type":"FeatureCollection","features":[')
    for number, row in enumerate(row for result in results for row in rows_of(result)):
        file.write(",\n" if number else "\n")
        file.write(json.dumps(_feature(row), ensure_ascii=False, allow_nan=False, separators=(",", ":")))
    file.write("\n]}\n")


def _feature(row: Row) -> dict[str, Any]:
    properties = {name: None if is_missing(value) else value for name, value in row.items()}
    longitude_deg, latitude_deg = properties.pop("longitude_deg"), properties.pop("latitude_deg")
    point = None
    if longitude_deg is not None and latitude_deg is not None:
        # No third coordinate: GeoJSON's is above the ellipsoid, and `elevation_m` is above sea level.
        point = {"type": "Point", "coordinates": [math.remainder(longitude_deg, 360), latitude_deg]}
    return {"type": "Feature", "geometry": point, "properties": properties}
