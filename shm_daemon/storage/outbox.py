"""Alerts on their way to people. They wait here, on disk, until each receiver has taken them.

Each receiver has a queue of its own. Apart from those, only the alerts now firing are kept.
"""

import json
import logging
import sqlite3
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from hashlib import blake2b
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow
from shm_daemon.storage.alerts import (
    Acknowledgement,
    Alert,
    Standing,
    alert_from,
    ending,
    is_daemons,
    key_of,
    unwatched,
)
from shm_daemon.storage.database import Database

logger = logging.getLogger(__name__)

VERSION = 2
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
CREATE TABLE IF NOT EXISTS attention (
    structure TEXT NOT NULL, key TEXT NOT NULL, told REAL NOT NULL, acknowledged INTEGER, author TEXT,
    PRIMARY KEY (structure, key)
);
CREATE TABLE IF NOT EXISTS rewound (structure TEXT PRIMARY KEY);
CREATE INDEX IF NOT EXISTS by_receiver ON queue (receiver);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class DamagedOutboxError(InputError):
    pass


class Outbox(Database):
    def __init__(self, folder: Path, writable: bool = True) -> None:
        try:
            super().__init__(folder / FILE_NAME, VERSION, _SCHEMA, writable)
        except sqlite3.OperationalError as error:
            raise sqlite3.OperationalError(f"{self.path}: {self.explain(error)}") from None
        except sqlite3.DatabaseError as error:
            fix = "Remove it; alerts still firing will be sent again."
            raise DamagedOutboxError(f"{self.path}: {error}. {fix}") from None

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

    def begin_at(self, ends: Mapping[str, int]) -> None:
        """What is firing there is announced by `reconcile`."""
        with self.transaction():
            for name, end in ends.items():
                self._advance(name, end)

    def has_begun(self) -> bool:
        query = "SELECT 1 FROM structures UNION ALL SELECT 1 FROM receivers UNION ALL SELECT 1 FROM firing"
        return self._database.execute(query).fetchone() is not None

    def rewind(self, ends: Mapping[str, int]) -> bool:
        """To each structure's last entry, if the journal is from a backup. Returns whether any went back."""
        execute = self._database.execute
        with self.transaction():
            known = execute("SELECT structure, position FROM structures").fetchall()
            ahead = [name for name, position in known if position > ends.get(name, 0)]
            for name in ahead:
                execute("UPDATE structures SET position = ? WHERE structure = ?", (ends.get(name, 0), name))
                execute("REPLACE INTO rewound VALUES (?)", (name,))
            # One that has been renamed since is back under its old name, with all its history told.
            for name in ends.keys() - dict(known).keys() if ahead else ():
                self._advance(name, ends[name])
        return bool(ahead)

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
            execute("DELETE FROM attention WHERE structure = ? AND key = ?", alert.key)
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
                if not is_daemons(alert.row):
                    held.setdefault(alert.structure, {})[key_of(alert.row)] = alert.row
            rewound = {name for (name,) in self._database.execute("SELECT structure FROM rewound")}
            for name, standing in standings.items():
                position, moved_in = known.get(name, (0, False))
                if standing.position < position:
                    continue
                old, new = held.get(name, {}), {key_of(row): row for row in standing.firing}
                changes = [row for key, row in new.items() if key not in old] + [
                    ending(row, standing, name in rewound)
                    for key, row in old.items()
                    if key not in new and (name in rewound or (row.model, row.name) not in standing.doubted)
                ]
                if name in rewound:
                    self._database.execute("DELETE FROM rewound WHERE structure = ?", (name,))
                if changes or moved_in:
                    self._advance(name, standing.position)
                    self._note(name, standing.position, changes, announce=not moved_in)
                    self._database.execute("UPDATE structures SET moved_in = 0 WHERE structure = ?", (name,))

    def uphold(self, structure: str, rows: Sequence[AlertRow]) -> None:
        """Changes of `DAEMON_ALERTS`, which have no place in the journal."""
        with self.transaction():
            self._note(structure, 0, rows, announce=True)

    def keep_only(self, structures: Collection[str], now: int, moved: Collection[str] = ()) -> None:
        """Ends the alerts of those that have left, without calling them resolved.

        Those of a structure that has `moved` to another daemon are that one's to keep up.
        """
        why = "The structure has been taken out of the daemon, so it is no longer watched."
        for alert in self.firing():
            if alert.structure not in structures:
                with self.transaction():
                    self._note(
                        alert.structure, 0, [unwatched(alert.row, now, why)], alert.structure not in moved
                    )

    def rename(self, old: str, new: str, now: int) -> None:
        """Receivers know an alert by its structure's name, so each is raised under the new one."""
        execute = self._database.execute
        with self.transaction():
            self._advance(new, self.reached(old))
            for table in "structures", "rewound":
                execute(f"UPDATE OR IGNORE {table} SET structure = ? WHERE structure = ?", (new, old))
                execute(f"DELETE FROM {table} WHERE structure = ?", (old,))
            rows = [alert.row for alert in self.firing() if alert.structure == old]
            self._note(new, 0, rows, announce=True)
            execute("UPDATE OR REPLACE attention SET structure = ? WHERE structure = ?", (new, old))
            why = f"The structure is now called {new}, and this alert goes on under that name."
            self._note(old, 0, [unwatched(row, now, why) for row in rows], announce=True)

    def acknowledge(self, structure: str, name: str, given: Acknowledgement) -> None:
        """It holds for each alert of that name that is firing now, until that one ends."""
        for alert in self.firing():
            if (alert.structure, alert.row.name) == (structure, name):
                self._database.execute("REPLACE INTO attention VALUES (?, ?, 0, ?, ?)", (*alert.key, *given))

    def acknowledged(self) -> dict[tuple[str, str], Acknowledgement]:
        """By `Alert.key`."""
        query = "SELECT structure, key, acknowledged, author FROM attention WHERE acknowledged IS NOT NULL"
        return {(name, key): Acknowledgement(*given) for name, key, *given in self._database.execute(query)}

    def remind(self, receivers: Collection[str], every: Callable[[Alert], float], now: float) -> None:
        """Queues the alerts that nobody has acknowledged, unless a receiver has not yet taken the last."""
        execute = self._database.execute
        query = (
            "SELECT alert, told FROM firing LEFT JOIN attention USING (structure, key) "
            "WHERE acknowledged IS NULL"
        )
        with self.transaction():
            idle = [receiver for receiver in receivers if not self.backlog(receiver)[0]]
            for text, told in execute(query).fetchall():
                alert = alert_from(text)
                due = told is not None and abs(now - told) >= every(alert)  # the clock may have stepped back
                if told is None or due:
                    execute("REPLACE INTO attention VALUES (?, ?, ?, NULL, NULL)", (*alert.key, now))
                for receiver in idle if due else ():
                    again = json.dumps(alert._replace(reminder=True))
                    execute("INSERT INTO queue VALUES (NULL, ?, ?, ?)", (receiver, time.time(), again))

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
        return [
            alert_from(text) for (text,) in self._database.execute("SELECT alert FROM firing ORDER BY rowid")
        ]

    def reached(self, structure: str) -> int:
        """The journal position of the last alert that was raised."""
        query = "SELECT max(position) FROM structures WHERE structure = ?"
        return self._database.execute(query, (structure,)).fetchone()[0] or 0

    def unsent(self, structure: str) -> list[AlertRow]:
        """Alerts that are firing, and that some receiver has not taken."""
        query = "SELECT alert FROM firing WHERE structure = ? AND alert IN (SELECT alert FROM queue)"
        return [alert_from(text).row for (text,) in self._database.execute(query, (structure,))]

    def waiting(self, receiver: str, after: int = 0, most: int = 100) -> list[tuple[int, Alert]]:
        """The oldest first, each with its number."""
        query = "SELECT number, alert FROM queue WHERE receiver = ? AND number > ? ORDER BY number LIMIT ?"
        return [
            (number, alert_from(text))
            for number, text in self._database.execute(query, (receiver, after, most))
        ]

    def backlog(self, receiver: str) -> tuple[int, float | None]:
        """How many alerts wait, and since when, in seconds since 1970."""
        query = "SELECT count(*), min(added) FROM queue WHERE receiver = ?"
        count, since = self._database.execute(query, (receiver,)).fetchone()
        return count, since

    def delivered(self, receiver: str, up_to: int) -> None:
        self._database.execute("DELETE FROM queue WHERE receiver = ? AND number <= ?", (receiver, up_to))


def sound_outbox(folder: Path, ends: Mapping[str, int]) -> Outbox:
    """One that is missing or damaged starts anew at the journal's `ends`, so no old all-clear is sent."""
    if (folder / FILE_NAME).exists():
        try:
            outbox = Outbox(folder)
            if not (fault := outbox.fault()) and outbox.has_begun():
                return outbox
            outbox.close()
        except DamagedOutboxError as error:
            fault = str(error.__context__)
        if fault:
            logger.warning("%s is damaged (%s). Alerts still firing are sent again.", FILE_NAME, fault)
    for suffix in "-wal", "-shm", "":
        (folder / f"{FILE_NAME}{suffix}").unlink(missing_ok=True)
    outbox = Outbox(folder)
    outbox.begin_at(ends)
    return outbox
