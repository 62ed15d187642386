"""The one thread that writes the journal: commit, then acknowledge, then tell the workers."""

import logging
import sqlite3
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, replace

from shm_daemon.plugin import Record, Rejection
from shm_daemon.sources.mqtt import Message
from shm_daemon.sources.routing import Router
from shm_daemon.storage.journal import Addition, Journal

logger = logging.getLogger(__name__)

_MOST_MESSAGES = 4000
_MOST_BYTES = 32_000_000
"""Queued as they came, and again in one commit once they are unpacked and decoded."""
_ENTRY_BYTES, _VALUE_BYTES = 400, 100
_MOST_TOPICS = 1000
_RETRY_SECONDS = 1.0

Positions = list[int | None]


class JournalUnavailableError(Exception):
    """Nothing was stored, so the sender must try again."""


@dataclass(frozen=True, slots=True)
class _Submission:
    additions: Sequence[Addition]
    stored: Future[Positions]


class Intake:
    """Commits whatever has queued up during the last commit, so a slow disk only makes batches larger."""

    def __init__(
        self,
        journal: Journal,
        router: Router,
        clock: Callable[[], int],
        on_commit: Callable[[dict[str, int]], None],
    ) -> None:
        self._journal, self.router, self.clock, self._on_commit = journal, router, clock, on_commit
        self._queue: list[tuple[Message | _Submission, int]] = []
        self._bytes = 0
        self._changed = threading.Condition()
        self._taking_messages = self._running = True
        self._stopping = threading.Event()
        self.problem: str | None = None
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """By structure and "accepted", "repeated" or "rejected"."""
        self.messages = self.unrouted = 0
        self.unrouted_topics: Counter[str] = Counter()
        """Replace it to take them."""
        self.acknowledgements: deque[tuple[str, Record]] = deque()
        """Journaled, and yet to reach the outbox."""
        self.present_names: dict[str, str] = {}
        """By former name, for a post that was under way during a rename."""
        self._working = threading.Lock()
        self.thread = threading.Thread(target=self._run, name="intake", daemon=True)

    @property
    def queued(self) -> int:
        return len(self._queue)

    def deliver(self, message: Message) -> None:
        """Waits while the queue is full: a broker may overrun its window, but the backlog must stay there."""
        with self._changed:
            while self._taking_messages and (len(self._queue) >= _MOST_MESSAGES or self._bytes > _MOST_BYTES):
                self._changed.wait()
            if self._taking_messages:
                self._queue.append((message, self.clock()))
                self._bytes += len(message.payload)
                if len(self._queue) == 1:
                    self._changed.notify_all()

    def submit(self, additions: Sequence[Addition], received: int | None = None) -> Future[Positions]:
        """One message's worth. The result comes once it is on disk."""
        submission = _Submission(additions, Future())
        with self._changed:
            if self.problem or not self._running:
                submission.stored.set_exception(
                    JournalUnavailableError(self.problem or "the daemon is stopping")
                )
            else:
                self._queue.append((submission, self.clock() if received is None else received))
                self._changed.notify_all()
        return submission.stored

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Between two batches, so that nothing is routed before a change and journaled after it."""
        while not self._working.acquire(timeout=_RETRY_SECONDS):
            if self.problem:
                raise JournalUnavailableError(self.problem)
        try:
            yield
        finally:
            self._working.release()

    def refuse_messages(self) -> None:
        """Later ones go unacknowledged, so the broker keeps them for the next run."""
        with self._changed:
            self._taking_messages = False
            self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self._taking_messages = self._running = False
            self._changed.notify_all()
        self._stopping.set()
        self.thread.join()

    def _run(self) -> None:
        while True:
            with self._changed:
                while self._running and not self._queue:
                    self._changed.wait()
                if not self._queue:
                    return
                batch, self._queue, self._bytes = self._queue, [], 0
                self._changed.notify_all()
            with self._working:
                if not all(map(self._store, self._decoded(batch))):
                    return

    def _decoded(
        self, batch: list[tuple[Message | _Submission, int]]
    ) -> Iterator[list[tuple[Message | _Submission, Sequence[Addition], int]]]:
        """In parts that fit in memory, since a small gzipped message may unpack to a large one."""
        part, size = [], 0
        for item, received in batch:
            additions = self._additions(item, received)
            part.append((item, additions, received))
            if (size := size + sum(map(_size, additions))) > _MOST_BYTES:
                yield part
                part, size = [], 0
        if part:
            yield part

    def _additions(self, item: Message | _Submission, received: int) -> Sequence[Addition]:
        if isinstance(item, _Submission):
            names = self.present_names
            return (
                [
                    replace(each, structure=names.get(each.structure, each.structure))
                    for each in item.additions
                ]
                if names
                else item.additions
            )
        routed = self.router.route(item.topic, item.payload, received, item.retained)
        if not routed and not item.retained:
            self.unrouted += 1
            if len(self.unrouted_topics) < _MOST_TOPICS:
                self.unrouted_topics[item.topic] += 1
        return [Addition(name, entry, timed) for name, (entry, timed) in routed]

    def _store(self, batch: list[tuple[Message | _Submission, Sequence[Addition], int]]) -> bool:
        """False if the daemon stopped first. No later message may then be acknowledged either."""
        while (positions := self._commit(batch)) is None:
            for item, _, _ in batch:
                if isinstance(item, _Submission):
                    item.stored.set_exception(JournalUnavailableError(self.problem))
            batch = [entry for entry in batch if isinstance(entry[0], Message)]
            if self._stopping.wait(_RETRY_SECONDS):
                return False
        ends: dict[str, int] = {}
        for (item, additions, _), places in zip(batch, positions, strict=True):
            for addition, position in zip(additions, places, strict=True):
                self._count(addition, position)
                if position:
                    ends[addition.structure] = position
            if isinstance(item, Message):
                item.acknowledge()
                self.messages += 1
        self._on_commit(ends)
        for (item, _, _), places in zip(batch, positions, strict=True):
            if isinstance(item, _Submission):
                item.stored.set_result(places)
        return True

    def _commit(
        self, batch: list[tuple[Message | _Submission, Sequence[Addition], int]]
    ) -> list[Positions] | None:
        try:
            with self._journal.transaction():
                if self.problem:
                    self._journal.probe()
                positions = [self._journal.add(additions, received) for _, additions, received in batch]
        except sqlite3.OperationalError as error:
            cause = self._journal.explain(error)
            if not self.problem:
                logger.error(
                    "Cannot write the journal (%s). Nothing is acknowledged until that is mended.", cause
                )
            self.problem = f"cannot write the journal: {cause}"
            return None
        if self.problem:
            logger.info("The journal can be written again.")
        self.problem = None
        return positions

    def _count(self, addition: Addition, position: int | None) -> None:
        entry = addition.entry
        if isinstance(entry, Rejection) or (isinstance(entry, Record) and entry.received is not None):
            outcome = (
                "repeated" if position is None else "accepted" if isinstance(entry, Record) else "rejected"
            )
            self.outcomes[addition.structure, outcome] += 1
        if position and isinstance(entry, Record) and entry.action and entry.action.kind == "acknowledge":
            self.acknowledgements.append((addition.structure, entry))


def _size(addition: Addition) -> int:
    """Roughly, in memory."""
    entry, size = addition.entry, _ENTRY_BYTES
    if isinstance(entry, Rejection):
        return size + len(entry.payload) + len(entry.reason) + len(entry.source)
    if isinstance(entry, Record):
        for value in entry.values.values():
            size += _VALUE_BYTES if isinstance(value, float | int) else _VALUE_BYTES + 8 * len(value)
        size += len(entry.note or "")
    return size
