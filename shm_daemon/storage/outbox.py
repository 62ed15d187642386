"""Alerts on their way to people. They wait here, on disk, until each receiver has taken them.

Each receiver has a queue of its own. Apart from those, only the alerts now firing are kept.
"""

import json
import sqlite3
import time
from collections.abc import Collection, Mapping, Sequence
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow, Time
from shm_daemon.storage.database import Database

VERSION = 1
FILE_NAME = "outbox.sqlite"

_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS structures (
    structure TEXT PRIMARY KEY, position INTEGER NOT NULL, moved_in INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE IF NOT EXISTS firing (
    structure TEXT NOT NULL, key TEXT NOT NULL, alert TEXT NOT NULL, PRIMARY KEY (structure, key)
);
CREATE TABLE IF NOT EXISTS receivers (receiver TEXT PRIMARY KEY);
CREATE TABLE IF NOT EXISTS queue (
    number INTEGER PRIMARY KEY AUTOINCREMENT, receiver TEXT NOT NULL, added REAL NOT NULL, alert TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS by_receiver ON queue (receiver);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Alert(NamedTuple):
    id: str
    """The same for every delivery of one change, so that a receiver can drop a second copy."""
    structure: str
    row: AlertRow

    @property
    def key(self) -> tuple[str, str]:
        """What stays the same from firing to resolved."""
        return self.structure, _key(self.row)


class Standing(NamedTuple):
    """A monitor's own account of its alerts."""

    position: int
    now: int
    firing: Sequence[AlertRow]
    doubted: Collection[tuple[str, str]] = ()
    """The model and name of each limit that has a number in doubt, which cannot end its alert."""


def _key(row: AlertRow) -> str:
    return json.dumps([row.name, row.model, row.channel])


def _alert(text: str) -> Alert:
    identity, structure, row = json.loads(text)
    return Alert(identity, structure, AlertRow(*row))


class Outbox(Database):
    def __init__(self, folder: Path, writable: bool = True) -> None:
        try:
            super().__init__(folder / FILE_NAME, VERSION, _SCHEMA, writable)
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError as error:
            fix = "Remove it; alerts still firing will be sent again."
            raise InputError(f"{self.path}: {error}. {fix}") from None

    def add(self, structure: str, position: int, alerts: Sequence[AlertRow]) -> None:
        """Durably. A position at or before the structure's last one is being played again, and is ignored."""
        with self.transaction():
            if self._advance(structure, position):
                self._note(structure, position, alerts, announce=True)

    def skip_to(self, structure: str, position: int) -> None:
        """Alerts up to this journal position have been dealt with elsewhere."""
        with self.transaction():
            self._advance(structure, position)
            self._database.execute("UPDATE structures SET moved_in = 1 WHERE structure = ?", (structure,))

    def rewind(self, ends: Mapping[str, int]) -> None:
        """To each structure's last entry. A journal restored from a backup uses the later positions anew."""
        with self.transaction():
            self._database.executemany(
                "UPDATE structures SET position = :end WHERE structure = :name AND position > :end",
                [{"name": name, "end": end} for name, end in ends.items()],
            )

    def _advance(self, structure: str, position: int) -> bool:
        upsert = (
            "INSERT INTO structures (structure, position) VALUES (?, ?) ON CONFLICT (structure) "
            "DO UPDATE SET position = excluded.position WHERE position < excluded.position"
        )
        return bool(self._database.execute(upsert, (structure, position)).rowcount)

    def _note(self, structure: str, position: int, rows: Sequence[AlertRow], announce: bool) -> None:
        execute = self._database.execute
        for index, row in enumerate(rows):
            identity = blake2b(json.dumps([structure, position, index, row]).encode(), digest_size=12)
            alert = Alert(identity.hexdigest(), structure, row)
            text = json.dumps(alert)
            if row.state == "firing":
                execute("REPLACE INTO firing VALUES (?, ?, ?)", (*alert.key, text))
            else:
                execute("DELETE FROM firing WHERE structure = ? AND key = ?", alert.key)
            if announce:
                execute("INSERT INTO queue SELECT NULL, receiver, ?, ? FROM receivers", (time.time(), text))

    def reconcile(self, standings: Mapping[str, Standing]) -> None:
        """Makes up for what `add` ignored, where a rebuilt or moved monitor has ended in another state."""
        with self.transaction():
            query = "SELECT structure, position, moved_in FROM structures"
            known = {name: (position, moved_in) for name, position, moved_in in self._database.execute(query)}
            held: dict[str, dict[str, AlertRow]] = {}
            for alert in self.firing():
                held.setdefault(alert.structure, {})[_key(alert.row)] = alert.row
            for name, standing in standings.items():
                position, moved_in = known.get(name, (0, False))
                if standing.position < position:
                    continue
                old, new = held.get(name, {}), {_key(row): row for row in standing.firing}
                summary = "It no longer holds, now that the results have been worked out again."
                changes = [row for key, row in new.items() if key not in old] + [
                    row._replace(time=Time(standing.now), state="resolved", summary=summary)
                    for key, row in old.items()
                    if key not in new and (row.model, row.name) not in standing.doubted
                ]
                if changes or moved_in:
                    self._advance(name, standing.position)
                    self._note(name, standing.position, changes, announce=not moved_in)
                    self._database.execute("UPDATE structures SET moved_in = 0 WHERE structure = ?", (name,))

    def keep_only(self, structures: Collection[str]) -> None:
        """The alerts of a structure that has left are no longer kept up, but nor are they called resolved."""
        for name in {alert.structure for alert in self.firing()} - set(structures):
            self._database.execute("DELETE FROM firing WHERE structure = ?", (name,))

    def enrol(self, receivers: Collection[str]) -> int:
        """A new receiver is told what is firing now. Returns how many alerts waited for ones now gone."""
        execute, dropped = self._database.execute, 0
        with self.transaction():
            known = {receiver for (receiver,) in execute("SELECT receiver FROM receivers")}
            for receiver in known - set(receivers):
                execute("DELETE FROM receivers WHERE receiver = ?", (receiver,))
                dropped += execute("DELETE FROM queue WHERE receiver = ?", (receiver,)).rowcount
            for receiver in set(receivers) - known:
                execute("INSERT INTO receivers VALUES (?)", (receiver,))
                copy = "INSERT INTO queue SELECT NULL, ?, ?, alert FROM firing ORDER BY rowid"
                execute(copy, (receiver, time.time()))
        return dropped

    def firing(self) -> list[Alert]:
        return [_alert(text) for (text,) in self._database.execute("SELECT alert FROM firing ORDER BY rowid")]

    def reached(self, structure: str) -> int:
        """The journal position of the last alert that was raised."""
        query = "SELECT max(position) FROM structures WHERE structure = ?"
        return self._database.execute(query, (structure,)).fetchone()[0] or 0

    def unsent(self, structure: str) -> list[AlertRow]:
        """Alerts that are firing, and that some receiver has not taken."""
        query = "SELECT alert FROM firing WHERE structure = ? AND alert IN (SELECT alert FROM queue)"
        return [_alert(text).row for (text,) in self._database.execute(query, (structure,))]

    def waiting(self, receiver: str, after: int = 0, most: int = 100) -> list[tuple[int, Alert]]:
        """The oldest first, each with its number."""
        query = "SELECT number, alert FROM queue WHERE receiver = ? AND number > ? ORDER BY number LIMIT ?"
        return [
            (number, _alert(text)) for number, text in self._database.execute(query, (receiver, after, most))
        ]

    def backlog(self, receiver: str) -> tuple[int, float | None]:
        """How many alerts wait, and since when, in seconds since 1970."""
        query = "SELECT count(*), min(added) FROM queue WHERE receiver = ?"
        count, since = self._database.execute(query, (receiver,)).fetchone()
        return count, since

    def delivered(self, receiver: str, up_to: int) -> None:
        self._database.execute("DELETE FROM queue WHERE receiver = ? AND number <= ?", (receiver, up_to))
