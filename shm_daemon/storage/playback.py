"""Feeds journal entries to a monitor. The daemon and a replay of its folder both go through here."""

import logging
from collections.abc import Callable, Iterator
from itertools import takewhile

from shm_daemon.arrays import State
from shm_daemon.config.structure import Structure, parse_structure
from shm_daemon.errors import InputError
from shm_daemon.monitor.monitor import Monitor
from shm_daemon.monitor.revision import reading_raw, revise
from shm_daemon.plugin import Record
from shm_daemon.storage.entries import Configuration, Entry

logger = logging.getLogger(__name__)


class Playback:
    """`history` scans the structure's entries from the first, for when an edit rebuilds a model."""

    def __init__(
        self, structure: Structure, seed: int | None, history: Callable[[], Iterator[tuple[int, Entry]]]
    ) -> None:
        self.monitor = Monitor(structure, seed)
        self.position = 0
        self._history = history
        self._to_relearn: list[str] = []

    def apply(self, position: int, entry: Entry) -> None:
        if self._to_relearn:
            self._change_to(self._monitor_for(self._configuration), position)
        if not isinstance(entry, Configuration):
            self.monitor.feed(entry)
        elif entry != self._configuration:
            try:
                self._change_to(self._monitor_for(entry), position)
            except InputError as error:
                logger.warning("An earlier structure file no longer loads, so it is passed over: %s", error)
        self.position = position

    @property
    def _configuration(self) -> Configuration:
        return Configuration(self.monitor.structure.text, self.monitor.seed)

    def _monitor_for(self, configuration: Configuration) -> Monitor:
        present = self.monitor.structure
        return Monitor(
            parse_structure(configuration.text, present.path, name=present.name), configuration.seed
        )

    def _change_to(self, monitor: Monitor, position: int) -> None:
        if self.position:
            earlier = takewhile(lambda pair: pair[0] < position, self._history())
            records = (entry for _, entry in earlier if isinstance(entry, Record))
            rebuilt = revise(self.monitor, monitor, records, self._to_relearn)
            cause = (
                "the checkpoint is of an earlier format" if self._to_relearn else "the structure file changed"
            )
            logger.info("%s: %s; rebuilt: %s", monitor.structure.name, cause, rebuilt or "nothing")
        self.monitor, self._to_relearn = monitor, []

    def state(self) -> State:
        text, seed = self.monitor.structure.text, self.monitor.seed
        return {"position": self.position, "text": text, "seed": seed, "monitor": self.monitor.state()}

    def restore(self, state: State, expired: bool = False) -> None:
        """`expired` says that the history lacks some raw samples."""
        if (configuration := Configuration(state["text"], state["seed"])) != self._configuration:
            self.monitor = self._monitor_for(configuration)
        self.monitor.restore(state["monitor"])
        self.position = state["position"]
        # Format 1 shortened the past unchecked, so a model learns it again wherever that gains anything.
        lost = reading_raw(self.monitor) if expired else []
        models = self.monitor.pipeline.models.items()
        self._to_relearn = [n for n, m in models if m.inherited and not m.binding.costly and n not in lost]
