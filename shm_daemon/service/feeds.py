"""Runs each source on a thread of its own, and gives it the way into the journal."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import replace

from shm_daemon.errors import InputError
from shm_daemon.plugin import Record, Rejection, registry
from shm_daemon.plugin.sources import Source
from shm_daemon.service.intake import Intake
from shm_daemon.storage.journal import Addition

logger = logging.getLogger(__name__)

_RETRY_SECONDS, _STOP_SECONDS = 5.0, 5.0


def source_class(kind: str) -> type[Source]:
    if kind not in registry.installed("sources"):
        raise InputError(f"--source: no plugin {kind!r:.60} is installed. Write it as KIND:ADDRESS.")
    plugin = registry.load("sources", kind)
    if not (isinstance(plugin, type) and issubclass(plugin, Source)):
        raise registry.PluginError(f"the plugin '{kind}' is not a subclass of Source.")
    return plugin


class Feed:
    """`name` is for logs, since an address may hold a secret."""

    def __init__(self, name: str, source: Source, intake: Intake) -> None:
        self._name, self._source, self._intake = name, source, intake
        self._stopping = threading.Event()
        self.problem: str | None = None
        self.thread = threading.Thread(target=self._run, name=name, daemon=True)

    def message(self, topic: str, payload: bytes) -> None:
        received = self._intake.clock()
        routed = self._intake.router.route(topic, payload, received)
        self._intake.submit([Addition(name, *item) for name, item in routed], received).result()

    def records(self, structure: str, items: Sequence[Record | Rejection]) -> None:
        received = self._intake.clock()
        entries = (replace(item, received=received) if isinstance(item, Record) else item for item in items)
        self._intake.submit([Addition(structure, entry, timed=True) for entry in entries], received).result()

    def stop(self) -> None:
        self._stopping.set()
        self.thread.join(_STOP_SECONDS)

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._source.poll(self)
                self.problem = None
                self._source.wait(self._stopping)
            except Exception as error:  # a source may be anyone's
                problem = f"{self._name}: {error if isinstance(error, InputError | OSError) else repr(error)}"
                if problem != self.problem and not self._stopping.is_set():
                    logger.error("%s. Trying again.", problem.rstrip("."))
                self.problem = problem
                self._stopping.wait(_RETRY_SECONDS)
