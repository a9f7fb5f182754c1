"""Finds the soundings that different methods made at one site."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import KDTree

from emdaq_dsp.inversion.adapter import Adapters
from emdaq_dsp.inversion.neighbours import points_m
from emdaq_dsp.inversion.solution import Site
from emdaq_dsp.messages import Result

log = logging.getLogger(__name__)


def paired(soundings: Iterable[Result], within_m: float, adapters: Adapters) -> Iterator[Site]:
    """Dense soundings pass at once. The rest follow in order, each site in the place of its deepest."""
    ground: list[Result] = []
    for sounding in soundings:
        if adapters[sounding.type].dense:
            yield (sounding,)
        else:
            ground.append(sounding)
    types = sorted({sounding.type for sounding in ground}, key=lambda kind: (adapters[kind].depth_rank, kind))
    groups = [[at for at, sounding in enumerate(ground) if sounding.type == kind] for kind in types]
    partners: dict[int, list[int]] = {}
    for shallower in groups[:-1]:
        for first, second in _pairs(ground, groups[-1], shallower, within_m).items():
            partners.setdefault(first, []).append(second)
    taken = {at for others in partners.values() for at in others}
    if len(groups) > 1 and (alone := len(ground) - len(partners) - len(taken)):
        log.warning(
            "%d sounding(s) share no site, nor a position within %g m: inverted alone", alone, within_m
        )
    for at, sounding in enumerate(ground):
        if at not in taken:
            yield (*(ground[other] for other in partners.get(at, ())), sounding)


def _pairs(ground: list[Result], deep: list[int], shallow: list[int], within_m: float) -> dict[int, int]:
    def cut_off(pair: tuple[int, int]) -> int:
        """A sounding that was cut off is measured anew, under the same name."""
        return sum("incomplete" in getattr(ground[at], "flags", ()) for at in pair)

    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for first, second in sorted(_candidates(ground, deep, shallow, within_m), key=cut_off):
        if first not in pairs and second not in taken:
            pairs[first] = second
            taken.add(second)
    return pairs


def _candidates(
    ground: list[Result], deep: list[int], shallow: list[int], within_m: float
) -> Iterator[tuple[int, int]]:
    """By name, unless positions say otherwise; then the nearest first."""
    points, sites = points_m(ground), [getattr(sounding, "site", None) for sounding in ground]
    placed = np.isfinite(points[:, 0])
    by_site: dict[str | None, list[int]] = {}
    for at in shallow:
        by_site.setdefault(sites[at], []).append(at)
    for first in (at for at in deep if sites[at]):
        for second in by_site.get(sites[first], []):
            if not np.linalg.norm(points[first] - points[second]) > within_m:
                yield first, second
    firsts, seconds = ([at for at in group if placed[at]] for group in (deep, shallow))
    if firsts and seconds:
        near = KDTree(points[firsts]).sparse_distance_matrix(KDTree(points[seconds]), within_m, 2, "ndarray")
        yield from ((firsts[i], seconds[j]) for i, j, _ in np.sort(near, order="v"))
    elif len(ground) == 2 and not all(sites):
        yield deep[0], shallow[0]  # given together, and nothing says that they are apart
