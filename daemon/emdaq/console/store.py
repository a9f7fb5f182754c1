"""What a survey has measured so far, small enough to draw: revisions applied, and long series thinned."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

from emdaq.protocol.views import Series, View

Record = dict[str, Any]
Mark = tuple[int, int]
"""How far a reader has come: a cache's generation, and the last change that it has seen."""

MAX_SERIES_POINTS = 2000
MAX_SOUNDINGS = 500
MAX_OTHERS = 10_000
FIRST_STEP_S = 0.05
_NOT_DRAWN = frozenset({"station", "system", "replaces", "file_header"})
_NOT_DRAWN_IN_SERIES = _NOT_DRAWN | {"id", "time_utc", "elevation_m", "sources", "data", "resolution"}
_numbers = itertools.count(1)


class ResultCache:
    """The results of one type. Taking any away begins a new generation, which readers fetch whole."""

    def __init__(self) -> None:
        self.left_out = 0
        self.step_s: float | None = None
        self._generation = next(_numbers)
        self._entries: dict[Hashable, tuple[int, Record]] = {}

    def changes(self, mark: Mark | None) -> tuple[Record | None, Mark]:
        whole = mark is None or mark[0] != self._generation
        seen = 0 if whole or mark is None else mark[1]
        records = {str(key): record for key, (change, record) in self._entries.items() if change > seen}
        news = {"whole": whole, "records": records, "left_out": self.left_out, "step_s": self.step_s}
        return news if whole or records else None, (self._generation, next(_numbers))

    def _put(self, key: Hashable, record: Record) -> None:
        self._entries[key] = next(_numbers), record


class ListCache(ResultCache):
    """Holds results one by one, up to a limit.

    Keeps the newest. Results may come twice, and a revision before its original.
    """

    def __init__(self, limit: float) -> None:
        super().__init__()
        self._limit = limit
        self._gone: dict[str, None] = {}

    def add(self, result: Record) -> None:
        if earlier := result.get("replaces"):
            self._remove(earlier)
        if result["id"] in self._gone or result["id"] in self._entries:
            return
        self._put(result["id"], _without(result, _NOT_DRAWN))
        if len(self._entries) > self._limit:
            oldest = sorted(map(str, self._entries), key=_counting_order)[: 1 + len(self._entries) // 10]
            self.left_out += len(oldest)
            for key in oldest:
                self._remove(key)

    def _remove(self, key: str) -> None:
        self._gone[key] = None
        if len(self._gone) > 10 * self._limit:
            del self._gone[next(iter(self._gone))]
        if self._entries.pop(key, None):
            self._generation = next(_numbers)


class SeriesCache(ResultCache):
    """Holds a long series of results, thinned.

    Keeps the first result of each step in time, and doubles the step when there are too many.

    A revision has its original's time, so no ids need remembering. Nothing is averaged.
    """

    def __init__(self, series: Series) -> None:
        super().__init__()
        self._series = series
        self._not_drawn = _NOT_DRAWN_IN_SERIES.union(series.dropped)
        self._step_s = FIRST_STEP_S

    def add(self, result: Record) -> None:
        record = _without(result, self._not_drawn)
        for field, extremes in self._series.extremes.items():
            if (value := record.get(field)) is not None:
                record[extremes] = [value, value]
        for field, collected in self._series.collected.items():
            if value := record.pop(field, None):
                record[collected] = [value]
        self._file(record)
        while len(self._entries) > MAX_SERIES_POINTS and self._step_s < 3600:
            self.step_s = self._step_s = 2 * self._step_s
            kept, self._entries, self._generation = self._entries, {}, next(_numbers)
            for _, record in kept.values():
                self._file(record)

    def _file(self, record: Record) -> None:
        key = (
            record.get("run"),
            record.get(self._series.per or ""),
            math.floor(record["time_s"] / self._step_s),
        )
        if key in self._entries:
            held = self._entries[key][1]
            if (record := _merged(held, record, self._series)) == held:
                return
        self._put(key, record)


def _merged(held: Record, new: Record, series: Series) -> Record:
    first = min(new, held, key=lambda record: (record["time_s"], record.get("provisional", False)))
    merged = first.copy()
    for field in series.extremes.values():
        if values := [*held.get(field, ()), *new.get(field, ())]:
            merged[field] = [min(values), max(values)]
    for field in series.collected.values():
        if values := [*held.get(field, ()), *new.get(field, ())]:
            merged[field] = list(dict.fromkeys(values))
    return merged


class Survey:
    """One survey's results by type, kept as its method's view asks."""

    def __init__(self, view: View, *, bounded: bool = True) -> None:
        self.number = next(_numbers)
        self.caches: dict[str, ListCache | SeriesCache] = {}
        self._view = view
        self._bounded = bounded

    def add(self, result: Record) -> None:
        kind = result["type"]
        if (
            kind == "model"
            and "time_s" in result
            and (own := f"{result.get('method')}.model") in self._view.series
        ):
            kind = own
        if kind not in self.caches:
            self.caches[kind] = self._new_cache(kind)
        self.caches[kind].add(result)

    def _new_cache(self, kind: str) -> ListCache | SeriesCache:
        if kind in self._view.series:
            return SeriesCache(self._view.series[kind])
        limit = MAX_SOUNDINGS if kind in ("model", *self._view.large) else MAX_OTHERS
        return ListCache(limit if self._bounded else math.inf)

    def changes(self, marks: dict[str, Mark]) -> dict[str, Record]:
        """By type, what has changed since these marks, which are moved on."""
        changes = {}
        for kind, cache in self.caches.items():
            news, marks[kind] = cache.changes(marks.get(kind))
            if news:
                changes[kind] = news
        return changes


def _without(result: Record, fields: frozenset[str]) -> Record:
    return {key: value for key, value in result.items() if key not in fields}


def _counting_order(result_id: str) -> tuple[str, int, str]:
    run, _, count = result_id.rpartition(".")
    return run, len(count), count
