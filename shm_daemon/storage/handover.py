"""Tells a structure's new outbox how far its old daemon got with the alerts."""

import sqlite3
from contextlib import closing

from shm_daemon.errors import InputError
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.outbox import FILE_NAME, Outbox


def hand_over(structure: str, old: Journal, new: Journal) -> None:
    """A dead daemon may have left alerts unsent and readings unassessed. The new one announces those."""
    path = old.path.with_name(FILE_NAME)
    reached, unsent = old.end(structure), []
    if path.exists():
        try:
            with closing(Outbox(path.parent, writable=False)) as theirs:
                reached, unsent = theirs.reached(structure), theirs.unsent(structure)
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: {error}. Remove it, and move the structure again.") from None
    position = 0
    for (there, _), (here, _) in zip(old.scan(structure), new.scan(structure), strict=False):
        if there > reached:
            break
        position = here
    with closing(Outbox(new.path.parent)) as outbox:
        outbox.add(structure, position, unsent)
        outbox.skip_to(structure, position)
