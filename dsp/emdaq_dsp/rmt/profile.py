"""The Fraser and Karous-Hjelt filters of VLF-Z, computed site by site along a profile.

With H1, H2, ... the values of Hz / H in per cent at evenly spaced sites, in the order of walking:

    Fraser         (H3 + H4) - (H1 + H2)
    Karous-Hjelt   -0.205 H1 + 0.323 H2 - 1.446 H3 + 1.446 H4 - 0.323 H5 + 0.205 H6

Both are in per cent, and belong half-way between the middle two sites. Level n of Karous-Hjelt uses every
n-th site, and gives the equivalent current density at a depth of n site spacings. Beamish et al. (1995,
3.4.11) describe that use of it, but give no coefficients. Neither filter's coefficients were checked against
the original paper.
"""

import cmath
import math
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from emdaq_dsp.constants import EARTH_RADIUS_M
from emdaq_dsp.messages import Message, Number, Result
from emdaq_dsp.rmt.results import RmtSounding, Transmitter
from emdaq_dsp.stream import Floats

FRASER = np.array([-1.0, -1.0, 1.0, 1.0])
KAROUS_HJELT = np.array([-0.205, 0.323, -1.446, 1.446, -0.323, 0.205])
"""Both take Hz, downwards, over the field that points the way of walking, and act between the middle two."""
LEVELS = 6
WINDOW = 5 * LEVELS + 1
SAME_STATION_HZ = 60.0
UNEVEN_SHARE = 0.25
"""A filter assumes even steps, so one that differs from their mean by more than this gives null."""
TURNED_COSINE = -0.25
"""Below 0, so that the sign holds for a station that lies almost along the profile."""


class FilteredStation(Message):
    """One radio station's filtered in-phase and quadrature values."""

    frequency_hz: float
    name: str | None
    inphase_percent: Number
    quadrature_percent: Number
    error_percent: Number


class Filtered(Message):
    """One filter's values, at the middle of the sites that it used."""

    position_sites: float
    """Along the profile, counted in sites from 0 at the first."""
    distance_m: Number
    latitude_deg: Number
    longitude_deg: Number
    stations: list[FilteredStation]


class CurrentDensity(Filtered):
    """The current in a cell at this depth, over the primary field: dz J / (2 pi H), in per cent."""

    level: int
    """The filter took every so-manyth site."""
    depth_m: Number


class VlfFilters(Result):
    """What one more site adds to a profile. A conductor gives a positive peak."""

    type: Literal["rmt.filters"] = "rmt.filters"
    fraser: Filtered
    karous_hjelt: list[CurrentDensity]


@dataclass(frozen=True)
class _Site:
    number: int
    distance_m: float
    latitude_deg: float
    longitude_deg: float
    stations: list[Transmitter]

    def station_at(self, frequency_hz: float) -> Transmitter | None:
        return next((s for s in self.stations if abs(s.frequency_hz - frequency_hz) <= SAME_STATION_HZ), None)


class VlfProfile:
    """Keeps the latest sites of a profile, and filters them as each sounding arrives.

    Its results have no id yet. Where one revises the previous result, `replaces` is copied from the sounding.
    """

    def __init__(self, spacing_m: float | None) -> None:
        self._spacing_m = spacing_m
        self._sites: deque[_Site] = deque(maxlen=WINDOW + 1)
        self._forwards: dict[float, complex] = {}  # by frequency: the field's sense that counts as positive
        self._gave_result = False

    def add(self, sounding: RmtSounding) -> list[VlfFilters]:
        repeat = sounding.replaces is not None and bool(self._sites)
        if repeat:
            self._sites.pop()
        self._sites.append(self._site(sounding))
        sites = list(self._sites)
        self._orient(sites)
        revises = repeat and self._gave_result
        self._gave_result = revises or (len(sites) >= len(FRASER) and any(s.stations for s in sites[-4:]))
        if not self._gave_result:
            return []
        levels = []
        for level in range(1, min(LEVELS, (len(sites) - 1) // 5) + 1):
            span = sites[-5 * level - 1 :]
            depth_m = (span[-1].distance_m - span[0].distance_m) / 5
            levels.append(
                CurrentDensity(level=level, depth_m=depth_m, **dict(self._filter(span, KAROUS_HJELT)))
            )
        fraser = self._filter(sites[-len(FRASER) :], FRASER)
        known = not math.isnan(fraser.latitude_deg)
        return [
            VlfFilters(
                id="",
                replaces=sounding.replaces if revises else None,
                latitude_deg=fraser.latitude_deg if known else None,
                longitude_deg=fraser.longitude_deg if known else None,
                fraser=fraser,
                karous_hjelt=levels,
            )
        ]

    def _site(self, sounding: RmtSounding) -> _Site:
        place = [math.nan if at is None else at for at in (sounding.latitude_deg, sounding.longitude_deg)]
        stations = [station for station in sounding.transmitters if not math.isnan(station.inphase_percent)]
        if not self._sites:
            return _Site(0, 0.0, place[0], place[1], stations)
        number = self._sites[-1].number + 1
        if self._spacing_m:
            return _Site(number, number * self._spacing_m, place[0], place[1], stations)
        # From the last site that had a fix, so that one without costs only its own distance.
        fixed = next((site for site in reversed(self._sites) if not math.isnan(site.latitude_deg)), None)
        distance_m = fixed.distance_m + abs(_offset_m(fixed, *place)) if fixed else 0.0
        distance_m = math.nan if sounding.latitude_deg is None else distance_m
        return _Site(number, distance_m, place[0], place[1], stations)

    def _orient(self, sites: list[_Site]) -> None:
        """Follows each station's field from site to site, and turns it round where the crew has."""
        heading = _offset_m(sites[-len(FRASER) :][0], sites[-1].latitude_deg, sites[-1].longitude_deg)
        for station in sites[-1].stations:
            known = (hz for hz in self._forwards if abs(hz - station.frequency_hz) <= SAME_STATION_HZ)
            key = next(known, station.frequency_hz)
            forward = _sense(station) * _sign(station, self._forwards.get(key, _sense(station)))
            turned = (forward * heading.conjugate()).real < TURNED_COSINE * abs(heading)
            self._forwards[key] = -forward if turned else forward
        self._forwards = {
            hz: sense
            for hz, sense in self._forwards.items()
            if any(site.station_at(hz) for site in sites[::-1])
        }

    def _filter(self, span: list[_Site], weights: Floats) -> Filtered:
        used = span[:: (len(span) - 1) // (len(weights) - 1)]
        before, after = used[len(used) // 2 - 1 : len(used) // 2 + 1]
        steps_m = np.diff([site.distance_m for site in used])
        if (np.abs(steps_m - steps_m.mean()) > UNEVEN_SHARE * steps_m.mean()).any():
            weights = weights * math.nan
        longitude_deg = before.longitude_deg + _wrapped_deg(after.longitude_deg - before.longitude_deg) / 2
        return Filtered(
            position_sites=(before.number + after.number) / 2,
            distance_m=(before.distance_m + after.distance_m) / 2,
            latitude_deg=(before.latitude_deg + after.latitude_deg) / 2,
            longitude_deg=_wrapped_deg(longitude_deg),
            stations=[
                _weighted(readings, weights, forward, hz)
                for hz, forward in sorted(self._forwards.items())
                if any(readings := [site.station_at(hz) for site in used])
            ],
        )


def _weighted(
    readings: list[Transmitter | None], weights: Floats, forward: complex, frequency_hz: float
) -> FilteredStation:
    rows = np.full((len(readings), 3), math.nan)
    for row, one in zip(rows, readings, strict=True):
        if one:
            row[:] = one.inphase_percent, one.quadrature_percent, one.vertical_error_percent
            row *= _sign(one, forward)
    terms = weights[:, None] * rows
    return FilteredStation(
        frequency_hz=frequency_hz,
        name=next((one.name for one in readings if one and one.name), None),
        inphase_percent=terms[:, 0].sum(),
        quadrature_percent=terms[:, 1].sum(),
        error_percent=math.hypot(*terms[:, 2]),
    )


def _sense(station: Transmitter) -> complex:
    """North + i east, of the field that VLF-Z refers to; NaN where one coil gives no bearing."""
    return cmath.exp(1j * math.radians(station.bearing_deg + 90))


def _sign(station: Transmitter, forward: complex) -> float:
    return -1.0 if (_sense(station) * forward.conjugate()).real < 0 else 1.0


def _offset_m(site: _Site, latitude_deg: float, longitude_deg: float) -> complex:
    """North + i east."""
    east_deg = _wrapped_deg(longitude_deg - site.longitude_deg) * math.cos(math.radians(latitude_deg))
    return complex(latitude_deg - site.latitude_deg, east_deg) * math.radians(EARTH_RADIUS_M)


def _wrapped_deg(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180
