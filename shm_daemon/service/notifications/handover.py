"""Tells a structure's new outbox how far its old daemon got with the alerts."""

import json
import sqlite3
from contextlib import closing

from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow
from shm_daemon.storage.database import Database
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.outbox import FILE_NAME, VERSION, Outbox


class _OldOutbox(Database):
    def reached(self, structure: str) -> int:
        """The journal position of the last alert that was raised."""
        query = "SELECT max(position) FROM structures WHERE structure = ?"
        return self._database.execute(query, (structure,)).fetchone()[0] or 0

    def unsent(self, structure: str) -> list[AlertRow]:
        """Alerts that are firing, and that some receiver has not taken."""
        query = "SELECT alert FROM firing WHERE structure = ? AND alert IN (SELECT alert FROM queue)"
        return [AlertRow(*json.loads(text)[2]) for (text,) in self._database.execute(query, (structure,))]


def hand_over(structure: str, old: Journal, new: Journal) -> None:
    """A dead daemon may have left alerts unsent and readings unassessed. The new one announces those."""
    path = old.path.with_name(FILE_NAME)
    reached, unsent = old.end(structure), []
    if path.exists():
        try:
            with closing(_OldOutbox(path, VERSION, "", writable=False)) as theirs:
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
