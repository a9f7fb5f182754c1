"""Finds the RMT and the TEM sounding of each site."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import KDTree

from emdaq_dsp.hem.results import HemSample
from emdaq_dsp.inversion.data import Sounding
from emdaq_dsp.inversion.neighbours import points_m
from emdaq_dsp.inversion.solution import Site
from emdaq_dsp.rmt.results import RmtSounding
from emdaq_dsp.tem.results import TemSounding

log = logging.getLogger(__name__)


def paired(soundings: Iterable[Sounding], within_m: float) -> Iterator[Site]:
    """HEM samples pass at once. The rest follow in order, a pair in the place of its TEM sounding."""
    ground: list[TemSounding | RmtSounding] = []
    for sounding in soundings:
        if isinstance(sounding, HemSample):
            yield (sounding,)
        else:
            ground.append(sounding)
    tem = [at for at, sounding in enumerate(ground) if isinstance(sounding, TemSounding)]
    rmt = [at for at, sounding in enumerate(ground) if isinstance(sounding, RmtSounding)]
    partners: dict[int, int] = {}
    taken: set[int] = set()
    candidates = _candidates(ground, tem, rmt, within_m) if tem and rmt else ()
    # A sounding that was cut off is measured anew, under the same name.
    for first, second in sorted(
        candidates, key=lambda pair: sum("incomplete" in ground[at].flags for at in pair)
    ):
        if first not in partners and second not in taken:
            partners[first] = second
            taken.add(second)
    if tem and rmt and (alone := len(ground) - 2 * len(partners)):
        log.warning(
            "%d sounding(s) share no site, nor a position within %g m: inverted alone", alone, within_m
        )
    for at, sounding in enumerate(ground):
        if at not in taken:
            yield (ground[partners[at]], sounding) if at in partners else (sounding,)


def _candidates(
    ground: list[TemSounding | RmtSounding], tem: list[int], rmt: list[int], within_m: float
) -> Iterator[tuple[int, int]]:
    """By name, unless positions say otherwise; then the nearest first."""
    points = points_m(ground)
    placed = np.isfinite(points[:, 0])
    by_site: dict[str | None, list[int]] = {}
    for at in rmt:
        by_site.setdefault(ground[at].site, []).append(at)
    for first in (at for at in tem if ground[at].site):
        for second in by_site.get(ground[first].site, []):
            if not np.linalg.norm(points[first] - points[second]) > within_m:
                yield first, second
    firsts, seconds = ([at for at in group if placed[at]] for group in (tem, rmt))
    if firsts and seconds:
        near = KDTree(points[firsts]).sparse_distance_matrix(KDTree(points[seconds]), within_m, 2, "ndarray")
        yield from ((firsts[i], seconds[j]) for i, j, _ in np.sort(near, order="v"))
    elif len(ground) == 2 and not all(sounding.site for sounding in ground):
        yield tem[0], rmt[0]  # given together, and nothing says that they are apart
