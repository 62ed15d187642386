"""Tells whether tables with one title hold one series, as exports of each month do, or one each."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from shm_daemon.sources.files.cells import texts
from shm_daemon.sources.files.order import Span, overlap
from shm_daemon.sources.files.outline import Outline
from shm_daemon.sources.files.tables import batches
from shm_daemon.sources.files.times.epochs import NO_TIME

_COMPARED = 200


def own_titles(outlines: Sequence[Outline]) -> dict[tuple[Outline, int], str]:
    """Sheet/title or file/title, for each column that is a series of its own though others have its title."""
    holders: dict[str, dict[Outline, int]] = defaultdict(dict)
    for outline in outlines:
        for place in outline.measured:
            holders[outline.table.columns[place].title][outline] = place
    spans: dict[Outline, Span] = {}
    found = {}
    for places in (places for places in holders.values() if len(places) > 1):
        spans |= {outline: _span(outline) for outline in places if outline not in spans}
        pairs = pairwise(sorted(places, key=lambda outline: spans[outline].first))
        rivals = (
            (one, other)
            for one, other in pairs
            if overlap(spans[one], spans[other])
            and (
                one.file is other.file
                or _differ([(each, places[each], spans[each]) for each in (one, other)])
            )
        )
        if rival := next(rivals, None):
            for outline, place in places.items():
                aliases = outline.table.columns[place].aliases
                in_file = next(alias for alias in aliases if not alias.endswith(".value") or alias.count("/"))
                found[outline, place] = in_file if rival[0].file is rival[1].file else aliases[-1]
    return found


def _span(outline: Outline) -> Span:
    span = Span()
    if outline.time_columns:
        clock = outline.clock(sampled=bool(outline.table.rate))
        for batch in batches(outline.table, outline.time_places):
            times = clock.times(batch.cells, batch.rows)[0]
            span.follow(times[times != NO_TIME], batch.rows[times != NO_TIME])
    return span


def _differ(both: Sequence[tuple[Outline, int, Span]]) -> bool:
    """Whether few of the readings are in both, where both have rows."""
    first, last = max(span.first for *_, span in both), min(span.last for *_, span in both)
    readings: list[set[tuple[int, str]]] = []
    for outline, place, _ in both:
        if not outline.time_columns:
            return True
        readings.append(set())
        clock = outline.clock(sampled=bool(outline.table.rate))
        for batch in batches(outline.table, [*outline.time_places, place]):
            times = clock.times(batch.cells[:-1], batch.rows)[0]
            inside = (times >= first) & (times <= last)
            readings[-1] |= set(
                zip(times[inside].tolist(), texts(batch.cells[-1].filter(inside)), strict=True)
            )
            readings[-1] = set(sorted(readings[-1])[:_COMPARED])
    return 2 * len(readings[0] & readings[1]) < min(map(len, readings))
