"""A replay with another `assess_every` than its file's."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from shm_daemon.config.structure import Structure
from shm_daemon.monitor.monitor import FORECAST, TICK
from shm_daemon.plugin import Record
from shm_daemon.storage.entries import Entry


def assessed_every(structure: Structure, every: int) -> Structure:
    return replace(structure, settings=structure.settings.model_copy(update={"assess_every": every}))


def is_scheduled(entry: Entry) -> bool:
    """Whether the daemon's clock made it, at the pace of the file that the daemon ran."""
    return isinstance(entry, Record) and entry.action in (TICK, FORECAST)


def thinned(
    entries: Iterable[tuple[int, Entry]], every: int, assessed_at: Callable[[], int | None]
) -> Iterator[tuple[int, Entry]]:
    """Each tick forces an assessment, so those that are not due are left out, and long views likewise.

    The last tick comes at the end even so, so that the replay reaches the time that the daemon did.
    """
    skipped: tuple[int, Entry] | None = None
    looked_ahead: int | None = None
    for position, entry in entries:
        if isinstance(entry, Record) and entry.action == TICK:
            if (last := assessed_at()) is not None and entry.time - last < every:
                skipped = position, entry
                continue
            skipped = None
        elif isinstance(entry, Record) and entry.action == FORECAST:
            if looked_ahead is not None and entry.time - looked_ahead < every:
                continue
            looked_ahead = entry.time
        yield position, entry
    if skipped:
        yield skipped
