"""Runs a courier for each receiver, keeps the outbox true to the monitors, and exports how that goes."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

from shm_daemon.monitor.results import AlertRow
from shm_daemon.service.daemon import Daemon
from shm_daemon.service.metrics import exposition
from shm_daemon.service.notifications.courier import Courier
from shm_daemon.service.notifications.receiver import Receiver
from shm_daemon.service.notifications.retained import RetainedTopics
from shm_daemon.service.notifications.web import Alertmanager, Webhook
from shm_daemon.storage.outbox import Alert, Outbox, Standing
from shm_daemon.views.doubts import with_doubts

logger = logging.getLogger(__name__)

_STOP_SECONDS = 4.0
_TEND_SECONDS = 5.0

METRICS: dict[str, tuple[str, Callable[[Courier], float]]] = {
    "shm_notifications_pending": ("Alerts waiting for a receiver.", lambda courier: courier.pending),
    "shm_notifications_wait_seconds": (
        "How long the oldest of them has waited.",
        lambda courier: max(time.time() - since, 0) if (since := courier.waiting_since) else 0,
    ),
    "shm_notifications_receiver_up": (
        "1 unless the last attempt failed.",
        lambda courier: not courier.problem,
    ),
    "shm_notifications_delivered_total": ("Alerts that a receiver took.", lambda courier: courier.delivered),
    "shm_notifications_failed_total": ("Attempts that failed.", lambda courier: courier.failures),
    "shm_notifications_abandoned_total": (
        "Alerts given up because the receiver kept objecting to them.",
        lambda courier: courier.abandoned,
    ),
}


class Notifier:
    def __init__(self, daemon: Daemon) -> None:
        """Checks the settings. The data folder is not open yet."""
        self._daemon, settings = daemon, daemon.settings
        topics = [] if settings.alerts_topic is None else [settings.alerts_topic]
        kinds: list[list[Receiver]] = [
            [Webhook(url, self._severity) for url in dict.fromkeys(settings.webhooks)],
            [Alertmanager(url, self._severity) for url in dict.fromkeys(settings.alertmanagers)],
            [
                RetainedTopics(
                    topic,
                    self._severity,
                    settings.broker,
                    settings.mqtt_version,
                    lambda: daemon.sessions_lost,
                )
                for topic in topics
            ],
        ]
        self._couriers = [
            Courier(f"{receiver.kind}-{number}", receiver)
            for receivers in kinds
            for number, receiver in enumerate(receivers, 1)
        ]
        self._stopping = threading.Event()
        self._jobs: dict[str, Callable[[], None]] = {"outbox": self._tend}
        self._jobs |= {each.name: partial(each.run, settings.data, self._stopping) for each in self._couriers}
        self._threads: dict[str, threading.Thread] = {}
        self._checked = 0.0

    def start(self) -> None:
        with closing(Outbox(self._daemon.settings.data)) as outbox:
            outbox.rewind({name: member.end for name, member in self._daemon.members.items()})
            self._forget_leavers(outbox)
            if dropped := outbox.enrol([courier.receiver.key for courier in self._couriers]):
                logger.warning("Dropped %d alert(s) that waited for a receiver no longer set.", dropped)
        self._launch()

    def maintain(self) -> None:
        """Called several times a second. It must not block."""
        if time.monotonic() - self._checked > _TEND_SECONDS:
            self._launch()

    def _launch(self) -> None:
        self._checked = time.monotonic()
        for name, job in self._jobs.items():
            if name in self._threads:
                if self._threads[name].is_alive():
                    continue
                logger.error("The %s thread died; starting another.", name)
            self._threads[name] = threading.Thread(target=job, name=name, daemon=True)
            self._threads[name].start()

    def stop(self) -> None:
        """Called even if `start` never was. What cannot be sent at once waits for the next run."""
        self._stopping.set()
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self._threads.values():
            thread.join(max(deadline - time.monotonic(), 0))

    def _tend(self) -> None:
        with closing(Outbox(self._daemon.settings.data)) as outbox:
            while not self._stopping.wait(_TEND_SECONDS):
                with suppress(sqlite3.OperationalError):  # a full disk, which others report
                    self._forget_leavers(outbox)
                    outbox.reconcile(dict(self._standings()))

    def _forget_leavers(self, outbox: Outbox) -> None:
        if not self._daemon.file_errors:  # a structure whose file does not load has not left
            outbox.keep_only(self._daemon.members)

    def _standings(self) -> Iterator[tuple[str, Standing]]:
        for name, member in self._daemon.members.items():
            # In this order, the status is never older than the position. The outbox checks it is not newer.
            position, status = member.position, member.status
            if status and not member.problem and not member.failure:
                firing = [AlertRow(**row) for row in status["alerts"]]
                rows = with_doubts(status)["reliability"]
                doubted = {(row["model"], row["limit_state"]) for row in rows if row["doubt"]}
                yield (
                    name,
                    Standing(position, status["now"] or self._daemon.settings.clock(), firing, doubted),
                )

    def _severity(self, alert: Alert) -> str:
        member = self._daemon.members.get(alert.structure)
        model = member.structure.models.get(alert.row.model or "") if member else None
        return "critical" if model and alert.row.name in model.limits else "warning"

    def metrics(self) -> str:
        return exposition(
            {name: (about, ("kind", "receiver")) for name, (about, _) in METRICS.items()},
            (
                (name, (courier.receiver.kind, courier.name), value(courier))
                for name, (_, value) in METRICS.items()
                for courier in self._couriers
            ),
        )
