"""Readings of different channels that were made together, as one record."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from shm_daemon.plugin.records import Record, Rejection, Value


def joined(records: Sequence[Record]) -> Iterator[Record]:
    """Of records of one time, each goes with those before it, until a channel comes again."""
    first, values, note = records[0], dict[str, Value](), None
    for count, record in enumerate(records):
        apart = (
            first.action
            or record.action
            or first.id != record.id
            or (note and record.note not in (None, note))
        )
        if count and (apart or not values.keys().isdisjoint(record.values)):
            yield Record(first.time, values, first.action, first.id, note)
            first, values, note = record, {}, None
        values |= record.values
        note = note or record.note
    yield Record(first.time, values, first.action, first.id, note)


def _in_turns(records: list[Record]) -> list[Record]:
    """All depths and then all concentrations become a depth and its concentration, and so on."""
    runs = [(names, list(run)) for names, run in groupby(records, lambda record: tuple(record.values))]
    if len(dict(runs)) < len(runs) or len({len(run) for _, run in runs}) > 1:
        return records
    return [record for turn in zip(*(run for _, run in runs), strict=True) for record in turn]


def widened(items: Iterator[Record | Rejection]) -> Iterator[Record | Rejection]:
    """The rows of a long table as those of a wide one."""
    held: list[Record] = []
    for item in items:
        if isinstance(item, Rejection):
            yield item
            continue
        if held and item.time != held[0].time:
            yield from held if len(held) == 1 else joined(_in_turns(held))
            held = []
        held.append(item)
    if held:
        yield from joined(_in_turns(held))
