"""The daemon's session with its broker: what it subscribes to, and when data may have been missed."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from shm_daemon.config.structure import Structure, parse_structure
from shm_daemon.errors import InputError
from shm_daemon.monitor.monitor import RECONNECTED
from shm_daemon.plugin import Record
from shm_daemon.service.folder import Memo
from shm_daemon.service.intake import Intake
from shm_daemon.service.loading import Earlier
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.sources.broker import Broker
from shm_daemon.sources.mqtt import NEVER_EXPIRES, Subscriber
from shm_daemon.sources.routing import Router
from shm_daemon.sources.topics import Filters
from shm_daemon.storage.journal import Addition

logger = logging.getLogger(__name__)

_ASK_AGAIN_SECONDS = 10.0
_DRAINED_SECONDS = 60.0
"""With no message from before an edit in this long, the broker has no more queued."""
_COPY_EXPIRY = 7 * 86_400
"""So that a drill does not leave the broker queueing for ever."""

Gap = Callable[[str, Sequence[str] | None], None]
"""Takes the reason, and the structures if it does not concern all."""


class Session:
    def __init__(
        self, broker: Broker, settings: DaemonSettings, memo: Memo, intake: Intake, on_gap: Gap
    ) -> None:
        self._settings, self._memo, self._intake, self._on_gap = settings, memo, intake, on_gap
        self.client_id, self.lost = memo.session(settings.client_id), 0
        expiry = NEVER_EXPIRES
        if self.client_id != (settings.client_id or memo.client_id):
            expiry = _COPY_EXPIRY
            logger.warning(
                "This data folder is a copy, so it has a broker session of its own. If it replaces the "
                "original, stop that for good and start once with --take-over, to get what the broker "
                "queued for it."
            )
        self._kept: deque[bool] = deque()
        """For each new connection, whether the broker still had the session."""
        self.subscriber = Subscriber(
            broker, self.client_id, settings.mqtt_version, intake.deliver, self._on_connect, expiry
        )
        self._asked_again = self._quiet_since = time.monotonic()
        self._from_before = 0

    def _on_connect(self, kept: bool) -> None:
        """On the network's thread, so that the monitors hear of it ahead of the messages that follow."""
        record = Record(self._intake.clock(), action=RECONNECTED)
        self._intake.submit([Addition(name, record) for name in self._memo.watched or ()])
        self._kept.append(kept)

    def prepare(
        self, router: Router, structures: Sequence[Structure], stored: Mapping[str, Earlier], now: int
    ) -> None:
        """Call it before an edit is journaled. Messages queued for an old topic are then read as before."""
        files, earlier, missed = self._memo.earlier_files, [], []
        subscribed = Filters()
        for text in self._memo.filters:
            subscribed.add(text)
        for structure in structures:
            last = next(
                (stored[name].configuration.text for name in reversed(structure.names) if name in stored),
                None,
            )
            with suppress(InputError):
                if last and last != structure.text:
                    before, after = _topics(_as_it_was(structure, last)), _topics(structure)
                    if before - after:
                        files.setdefault(structure.name, last)
                        if not self.subscriber.connected and not all(
                            map(subscribed.overlapping, after - before)
                        ):
                            missed.append(structure.name)
                if structure.name in files:
                    Router([old := _as_it_was(structure, files[structure.name])])
                    earlier.append(old)
        router.earlier = Router(earlier, self._memo.decoders) if earlier else None
        router.edited, self._quiet_since = now, time.monotonic()
        if missed and self._memo.had_session:
            self._on_gap(
                "A topic was edited while the daemon was away, and the broker queued nothing on the new one.",
                missed,
            )

    def follow(self, router: Router) -> None:
        earlier, self._memo.filters = self._memo.filters, list(self._settings.filters) or router.filters()
        self.subscriber.follow(
            self._memo.filters, earlier, () if self._settings.filters else router.optional_filters()
        )

    def tend(self) -> bool:
        """Returns whether the memo has changed."""
        now, router, changed = time.monotonic(), self._intake.router, False
        self.subscriber.maintain()
        if now - self._asked_again > _ASK_AGAIN_SECONDS:
            self._asked_again = now
            self.subscriber.ask_again()
        if self.subscriber.problem or self._intake.problem or router.from_before != self._from_before:
            self._quiet_since, self._from_before = now, router.from_before
        elif router.earlier and now - self._quiet_since > _DRAINED_SECONDS and not self._intake.queued:
            router.earlier, self._memo.earlier_files, changed = None, {}, True
        while self._kept:
            if not self._kept.popleft() and self._memo.had_session:
                self.lost += 1
                self._on_gap(
                    "The broker lost this daemon's session, so data sent meanwhile may have been missed.",
                    None,
                )
            self._memo.had_session = changed = True
        return changed


def _as_it_was(structure: Structure, text: str) -> Structure:
    return parse_structure(text, structure.path, bare=True, name=structure.name)


def _topics(structure: Structure) -> set[str]:
    return set(map(structure.topic, structure.channels))
