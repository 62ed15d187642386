"""Which alerts are firing."""

from collections.abc import Callable

from shm_daemon.arrays import State
from shm_daemon.monitor.results import AlertRow, Time
from shm_daemon.plugin import SECOND, Notice

Key = tuple[str, str | None, str | None]
"""Name, model and channel."""


class AlertBoard:
    """Takes the state of conditions as often as anyone likes, and gives out each change once."""

    def __init__(self, emit: Callable[[AlertRow], None]) -> None:
        self._emit = emit
        self.active: dict[Key, AlertRow] = {}
        self._lapses: dict[Key, int] = {}

    def post(self, time: int, model: str | None, notice: Notice) -> None:
        key = (notice.name, model, notice.channel)
        if notice.once:
            self._lapses[key] = time + 3600 * SECOND
        if notice.firing == (key in self.active):
            return
        row = AlertRow(Time(time), *key, "firing" if notice.firing else "resolved", notice.summary)
        if notice.firing:
            self.active[key] = row
        else:
            del self.active[key]
        self._emit(row)

    def expire(self, now: int) -> None:
        for (name, model, channel), lapse in list(self._lapses.items()):
            if now >= lapse:
                del self._lapses[name, model, channel]
                self.post(now, model, Notice(name, False, "This happened over an hour ago.", channel))

    def state(self) -> State:
        return {
            "active": [list(row) for row in self.active.values()],
            "lapses": [[*key, lapse] for key, lapse in self._lapses.items()],
        }

    def restore(self, state: State) -> None:
        self._lapses = {(name, model, channel): lapse for name, model, channel, lapse in state["lapses"]}
        self.active = {
            (row.name, row.model, row.channel): row for row in map(AlertRow._make, state["active"])
        }
