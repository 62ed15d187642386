"""The journal: everything that was taken in, in order. All other stored data can be rebuilt from it."""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.plugin import Record, Rejection
from shm_daemon.storage.database import Database
from shm_daemon.storage.entries import Configuration, Entry, decode, encode, finding, identity, is_raw

VERSION = 1
FILE_NAME = "journal.sqlite"
_EXPIRED_AT_ONCE = 200
_BLOCKS_BEFORE = 200
_READ_BYTES = 2_000_000

_SCHEMA = f"""
BEGIN;
CREATE TABLE entries (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    structure TEXT NOT NULL,
    time INTEGER NOT NULL,
    received INTEGER NOT NULL,
    identity BLOB,
    body BLOB NOT NULL
);
CREATE INDEX by_structure ON entries (structure);
CREATE UNIQUE INDEX repeats ON entries (structure, time, identity) WHERE identity IS NOT NULL;
CREATE TABLE configurations (structure TEXT PRIMARY KEY, position INTEGER NOT NULL);
CREATE TABLE expired (structure TEXT PRIMARY KEY, position INTEGER NOT NULL);
CREATE TABLE set_aside (position INTEGER PRIMARY KEY, reason TEXT NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""


@dataclass(frozen=True, slots=True)
class Addition:
    structure: str
    entry: Entry
    timed: bool = False
    """It brought its own time, so a second copy of it is a repeat."""


class Journal(Database):
    def __init__(self, folder: Path, writable: bool = False) -> None:
        self._searched: dict[str, int] = {}
        try:
            super().__init__(folder / FILE_NAME, VERSION, _SCHEMA, writable)
            if writable:
                self._database.execute("PRAGMA journal_mode = WAL")
                self._database.execute("PRAGMA journal_size_limit = 16777216")
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.path}: cannot open the journal: {self.explain(error)}.") from None

    def add(self, message: Sequence[Addition], received: int) -> list[int | None]:
        """Each entry's position, or None for a repeat of one from an earlier message."""
        positions: list[int | None] = []
        seen: Counter[tuple[str, int, bytes]] | None = Counter() if len(message) > 1 else None
        noted: dict[tuple[str, int, bytes], int] = {}
        for addition in message:
            entry, body = addition.entry, encode(addition.entry)
            time = received if isinstance(entry, Configuration) or entry.time is None else entry.time
            occurrence, content = 0, finding(entry, body)
            if seen is not None:
                occurrence = seen[key := (addition.structure, time, content)]
                seen[key] += 1
            digest = identity(content, occurrence) if addition.timed else None
            if digest and content is not body and self._has_with_its_note(addition, time, noted):
                positions.append(None)
            else:
                positions.append(self._insert(addition.structure, time, received, digest, body))
        return positions

    def _has_with_its_note(
        self, addition: Addition, time: int, seen: dict[tuple[str, int, bytes], int]
    ) -> bool:
        """The first release took the note for part of a record's identity."""
        if not isinstance(addition.entry, Record) or addition.entry.note is None:
            return False
        key = (addition.structure, time, encode(replace(addition.entry, author=None)))
        seen[key] = seen.get(key, 0) + 1
        query = "SELECT 1 FROM entries WHERE structure = ? AND time = ? AND identity = ?"
        return bool(self._database.execute(query, (*key[:2], identity(key[2], seen[key] - 1))).fetchone())

    def probe(self) -> None:
        """Makes the transaction write something, to find out whether the disk has room again."""
        self._database.execute(f"PRAGMA user_version = {VERSION}")

    def owner(self, position: int) -> str:
        query = "SELECT structure FROM entries WHERE position = ?"
        return str(self._database.execute(query, (position,)).fetchone()[0])

    def set_aside(self, position: int, reason: str) -> bool:
        """From now on the record reads as a rejection, though it stays as it was. False if it already did."""
        insert = "INSERT INTO set_aside VALUES (?, ?) ON CONFLICT DO NOTHING"
        return bool(self._database.execute(insert, (position, reason)).rowcount)

    def expire(self, structure: str, through: int) -> bool:
        """Deletes some of the records up to a position that hold only blocks. Returns whether more remain."""
        query = (
            "SELECT position, time, received, body FROM entries "
            "WHERE structure = ? AND position > ? AND position <= ? ORDER BY position LIMIT ?"
        )
        done = self.expired_through(structure)
        after = max(done, self._searched.get(structure, 0))
        rows = self._database.execute(query, (structure, after, through, _EXPIRED_AT_ONCE)).fetchall()
        if raw := [(position,) for position, *entry in rows if is_raw(decode(*entry))]:
            with self.transaction():
                self._database.executemany("DELETE FROM entries WHERE position = ?", raw)
                self._database.execute("REPLACE INTO expired VALUES (?, ?)", (structure, rows[-1][0]))
        if rows:
            self._searched[structure] = rows[-1][0]
        return bool(rows)

    def expired_through(self, structure: str) -> int:
        """The position up to which raw records are gone; 0 if the history is whole."""
        row = self._database.execute(
            "SELECT position FROM expired WHERE structure = ?", (structure,)
        ).fetchone()
        return int(row[0]) if row else 0

    def expired_before(self, structure: str) -> int | None:
        """The time of the first entry that has been spared, if any have expired."""
        query = "SELECT time FROM entries WHERE structure = ? AND position > ? ORDER BY position LIMIT 1"
        through = self.expired_through(structure)
        row = self._database.execute(query, (structure, through)).fetchone() if through else None
        return int(row[0]) if row else None

    def require_whole(self, structure: str) -> None:
        if self.expired_through(structure):
            raise InputError(
                f"{self.path}: the older raw samples of '{structure}' have expired (keep_raw), so its "
                "history cannot be gone through again. Its results and checkpoints hold what they showed."
            )

    def read(self, structure: str, after: int, most: int = 1000) -> list[tuple[int, Entry]]:
        cursor = self._database.execute(
            "SELECT position, time, received, body, reason FROM entries LEFT JOIN set_aside USING (position) "
            "WHERE structure = ? AND position > ? ORDER BY position LIMIT ?",
            (structure, after, most),
        )
        entries: list[tuple[int, Entry]] = []
        size = 0
        for position, time, received, body, reason in cursor:
            entry = decode(time, received, body)
            if reason is not None and isinstance(entry, Record):
                entry = Rejection(
                    f"journal position {position}", reason, repr(entry.action or entry.values), time
                )
            entries.append((position, entry))
            if (size := size + len(body)) > _READ_BYTES:
                break
        cursor.close()
        return entries

    def scan(self, structure: str, whole: bool = True) -> Iterator[tuple[int, Entry]]:
        """With `whole`, a history from which raw samples have expired is refused."""
        if whole:
            self.require_whole(structure)
        position = 0
        while entries := self.read(structure, position):
            yield from entries
            position = entries[-1][0]

    def timed_records(self, structure: str, start: int, end: int, and_before: bool) -> Iterator[Record]:
        """Those that brought a time from `start` to `end`. With `and_before`, also the blocks just before."""
        query = (
            "SELECT time, received, body FROM entries INDEXED BY repeats "
            "WHERE structure = ? AND identity IS NOT NULL AND "
        )
        rows = self._database.execute(query + "time BETWEEN ? AND ?", (structure, start, end)).fetchall()
        if and_before:
            before = query + "time < ? ORDER BY time DESC LIMIT ?"
            rows += self._database.execute(before, (structure, start, _BLOCKS_BEFORE))
        return (entry for row in rows if isinstance(entry := decode(*row), Record))

    def end(self, structure: str) -> int:
        """The position of the structure's last entry."""
        query = "SELECT max(position) FROM entries WHERE structure = ?"
        return max(
            self._database.execute(query, (structure,)).fetchone()[0] or 0, self.expired_through(structure)
        )

    def last(self) -> tuple[int, int | None]:
        """The position and the arrival of the last entry of all."""
        query = "SELECT position, received FROM entries ORDER BY position DESC LIMIT 1"
        given = self._database.execute("SELECT max(seq) FROM sqlite_sequence").fetchone()[0]
        return given or 0, (self._database.execute(query).fetchone() or (0, None))[1]

    def stamp(self) -> int:
        """SQLite's schema cookie. It stays the same for a file's life, and its tools give a copy another."""
        return int(self._database.execute("PRAGMA schema_version").fetchone()[0])

    def make_stamp_its_own(self) -> int | None:
        """Every `.backup` has the stamp 1, so a restored one moves on. None until the file shows it."""
        if self.stamp() == 1:
            self._database.executescript("BEGIN; CREATE TABLE restored (once); DROP TABLE restored; COMMIT")
        _, logged, copied = self._database.execute("PRAGMA wal_checkpoint").fetchone()
        return self.stamp() if logged == copied >= 0 else None

    def rename(self, old: str, new: str) -> None:
        """If `new` has entries already, the two histories become one, and a record in both counts once."""
        names = {"old": old, "new": new}
        with self.transaction():
            self._database.execute(
                "UPDATE OR IGNORE entries SET structure = :new WHERE structure = :old", names
            )
            self._database.execute("DELETE FROM entries WHERE structure = :old", names)
            for table in "configurations", "expired":
                self._database.execute(
                    f"REPLACE INTO {table} SELECT :new, position FROM {table} "
                    "WHERE structure IN (:old, :new) ORDER BY position DESC LIMIT 1",
                    names,
                )
                self._database.execute(f"DELETE FROM {table} WHERE structure = :old", names)

    def configurations(self) -> dict[str, Configuration]:
        """The latest of each structure."""
        query = "SELECT entries.structure, body FROM configurations JOIN entries USING (position)"
        entries = {name: decode(0, 0, body) for name, body in self._database.execute(query)}
        return {name: entry for name, entry in entries.items() if isinstance(entry, Configuration)}

    def copy_from(self, source: "Journal", structure: str) -> int:
        """Appends a structure's entries from another journal. Returns their number.

        Entries already here must be the start of those there, as when a structure moves back.
        """
        query = (
            "SELECT time, received, identity, body, reason FROM entries LEFT JOIN set_aside USING (position) "
            "WHERE structure = ? ORDER BY position"
        )
        source.require_whole(structure)
        rows, count = source._database.execute(query, (structure,)), 0
        if any(
            own[:4] != (next(rows, None) or ())[:4] for own in self._database.execute(query, (structure,))
        ):
            raise InputError(f"{self.path} already has a different history of '{structure}'.")
        with self.transaction():
            for time, received, digest, body, reason in rows:
                count += 1
                position = self._insert(structure, time, received, digest, body)
                if position and reason is not None:
                    self.set_aside(position, reason)
        return count

    def _insert(
        self, structure: str, time: int, received: int, digest: bytes | None, body: bytes
    ) -> int | None:
        cursor = self._database.execute(
            "INSERT INTO entries VALUES (NULL, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            (structure, time, received, digest, body),
        )
        if body.startswith(b'{"configuration"'):
            self._database.execute("REPLACE INTO configurations VALUES (?, ?)", (structure, cursor.lastrowid))
        return cursor.lastrowid if cursor.rowcount else None
