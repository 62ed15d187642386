"""The daemon's main process: it takes data in and journals it. The models run in workers."""

import logging
import sqlite3
import threading
import time
from base64 import b64encode
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import count

from shm_daemon.errors import InputError
from shm_daemon.monitor.monitor import SETTLE, notice_record
from shm_daemon.monitor.status import Status
from shm_daemon.plugin import Record
from shm_daemon.service.folder import Memo, exclusive
from shm_daemon.service.intake import Intake, JournalUnavailableError
from shm_daemon.service.loading import Earlier, Loaded, load_all
from shm_daemon.service.member import Member
from shm_daemon.service.pool import Pool
from shm_daemon.service.schedule import Schedule
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.service.workers import Message, WorkerHandle
from shm_daemon.sources.mqtt import Subscriber
from shm_daemon.sources.routing import Router
from shm_daemon.storage.entries import Configuration, encode
from shm_daemon.storage.formats import refuse_newer
from shm_daemon.storage.journal import FILE_NAME, Addition, Journal
from shm_daemon.storage.migration import migrate
from shm_daemon.storage.outbox import Outbox

logger = logging.getLogger(__name__)

_MOST_POISONINGS = 3


class Daemon:
    """Enter `running`, then call `step` several times a second."""

    def __init__(self, settings: DaemonSettings) -> None:
        self.settings = settings
        self.members: dict[str, Member] = {}
        """Replaced, never changed, so other threads may read it."""
        self.subscriber: Subscriber | None = None
        self.file_errors: dict[str, str] = {}
        self.sessions_lost = self._remembered = 0
        self.stepped = self._asked_again = time.monotonic()
        self._schedule = Schedule(settings.clock)
        self._questions: dict[int, Future[Status]] = {}
        self._numbers = count()
        self._new_session = threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        folder = self.settings.data
        self._memo = Memo.load(folder) if folder.is_dir() else Memo()
        loaded = load_all(self.settings, self._earlier(), starting=True)
        with ExitStack() as stack:
            lock = stack.enter_context(exclusive(folder))
            refuse_newer(folder)
            start_worker = partial(WorkerHandle, folder, lock, self._on_message, self._on_poison)
            self.pool = Pool(start_worker, self.settings.workers)
            journal = stack.enter_context(closing(Journal(folder, writable=True)))
            Outbox(folder).close()
            migrate(folder)
            self.intake = Intake(journal, Router([]), self.settings.clock, self._on_commit)
            self.intake.thread.start()
            stack.callback(self._shut_down)
            if broker := self.settings.broker:
                client_id = self.settings.client_id or self._memo.client_id
                version = self.settings.mqtt_version
                self.subscriber = Subscriber(
                    broker, client_id, version, self.intake.deliver, self._on_session
                )
            self._adopt(loaded)
            yield

    def step(self) -> None:
        if not self.intake.thread.is_alive():
            raise RuntimeError("the thread that writes the journal has died")
        self.pool.maintain(self.members)
        if self.subscriber:
            self._tend(self.subscriber)
        if due := self._schedule.due(self.members):
            self.intake.submit(due)
        self.stepped = time.monotonic()

    def reload(self) -> None:
        try:
            self._adopt(load_all(self.settings, self._earlier(), starting=False))
        except (InputError, JournalUnavailableError, OSError) as error:
            logger.error("The reload failed, so all runs on as it was: %s", error)
            self.file_errors = {"reload": str(error)}

    def what_if(self, member: Member, records: Sequence[Record], seconds: float) -> Status:
        """Raises `TimeoutError` if the worker does not answer."""
        number = next(self._numbers)
        answer = self._questions[number] = Future()
        packed = [[record.time, record.received, b64encode(encode(record)).decode()] for record in records]
        member.worker.send({"structure": member.structure.name, "question": number, "records": packed})
        try:
            return answer.result(seconds)
        finally:
            del self._questions[number]

    def _earlier(self) -> dict[str, Earlier]:
        if not (self.settings.data / FILE_NAME).exists() or not self._memo.names:
            return {}
        with closing(Journal(self.settings.data)) as journal:
            stored = journal.configurations()
            names = {path: name for path, name in self._memo.names.items() if name in stored}
            return {
                path: Earlier(stored[name], bool(journal.expired_through(name)))
                for path, name in names.items()
            }

    def _adopt(self, loaded: Loaded) -> None:
        """Journals each file that has changed, and gives each new structure to a worker."""
        router = Router(loaded.structures, self._memo.decoders)
        with closing(Journal(self.settings.data)) as journal:
            stored = journal.configurations()
        wanted = {
            each.name: Configuration(
                each.text, each.settings.seed if self.settings.seed is None else self.settings.seed
            )
            for each in loaded.structures
            if not each.bare
        }
        self.intake.submit(
            [Addition(name, new) for name, new in wanted.items() if stored.get(name) != new]
        ).result()
        earlier, self._memo.filters = self._memo.filters, router.filters()
        self._memo.names |= {str(each.path.absolute()): each.name for each in loaded.structures}
        self._memo.save(self.settings.data)
        members = {}
        for structure in loaded.structures:
            old = self.members.get(structure.name)
            member = members[structure.name] = old or Member(structure, self.pool.least_busy())
            member.structure, member.failure, member.poisonings = structure, None, 0
            if structure.bare:
                member.failure = loaded.errors[str(structure.path)]
                member.worker.leave(structure.name)
                continue
            order = {"name": structure.name, "path": str(structure.path.absolute()), "text": structure.text}
            member.worker.members[structure.name] = order | {"seed": wanted[structure.name].seed}
        for name in self.members.keys() - members.keys():
            self.members[name].worker.leave(name)
        self.members, self.file_errors = members, loaded.errors
        with closing(Journal(self.settings.data)) as journal:
            for name, member in members.items():
                member.journaled(max(journal.end(name), member.end))
        for worker in self.pool.workers:
            worker.join()
        self.intake.router = router
        if self.subscriber:
            self.subscriber.follow(router.filters(), earlier)
        logger.info("Watching %d structure(s).", len(members))

    def _on_commit(self, ends: dict[str, int]) -> None:
        for name, position in ends.items():
            if member := self.members.get(name):
                member.journaled(position)
                member.worker.wake([name])

    def _on_message(self, message: Message) -> None:
        if "answer" in message:
            if answer := self._questions.get(message["question"]):
                answer.set_result(message["answer"])
        elif member := self.members.get(message["structure"]):
            if "failure" in message:
                member.failure = message["failure"]
            else:
                member.reported(message)

    def _on_poison(self, position: int) -> None:
        """One entry is set aside. If they keep coming, the model is at fault, and its structure waits."""
        reason = "it crashed the worker process three times, so it was set aside"
        with (
            suppress(sqlite3.OperationalError),
            closing(Journal(self.settings.data, writable=True)) as journal,
        ):
            member = self.members.get(journal.owner(position))
            if member is None:
                return
            member.poisonings += 1
            if member.poisonings > _MOST_POISONINGS or not journal.set_aside(position, reason):
                member.failure = "its model keeps crashing the worker; mend it, then reload"
                member.worker.members.pop(member.structure.name, None)
                logger.error(
                    "%s is suspended: %s. Its records are still journaled.",
                    member.structure.name,
                    member.failure,
                )
            else:
                self._announce(
                    [member.structure.name], "record_set_aside", f"A record was not used: {reason}."
                )

    def _on_session(self, kept: bool) -> None:
        if not kept:
            self._new_session.set()

    def _tend(self, subscriber: Subscriber) -> None:
        subscriber.maintain()
        if (changes := self.intake.router.changes) != self._remembered:
            self._remembered = changes
            self._save_memo()
        if time.monotonic() - self._asked_again > 10:
            self._asked_again = time.monotonic()
            subscriber.ask_again()
        if self._new_session.is_set():
            self._new_session.clear()
            if self._memo.had_session:
                self.sessions_lost += 1
                summary = (
                    "The broker lost this daemon's session, so data sent meanwhile may have been missed."
                )
                self._announce(list(self.members), "data_gap", summary)
            self._memo.had_session = True
            self._save_memo()

    def _save_memo(self) -> None:
        with suppress(OSError):  # a full disk is reported by the journal
            self._memo.save(self.settings.data)

    def _announce(self, names: list[str], name: str, summary: str) -> None:
        logger.warning(summary)
        record = notice_record(self.settings.clock(), name, summary)
        self.intake.submit([Addition(each, record) for each in names])

    def _shut_down(self) -> None:
        self.intake.refuse_messages()
        settle = Record(self.settings.clock(), action=SETTLE)
        self.intake.submit([Addition(name, settle) for name in self.members])
        self.intake.stop()
        if self.subscriber:
            self.subscriber.stop()
        self.pool.stop()
