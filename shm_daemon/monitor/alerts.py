"""Which alerts are firing."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from shm_daemon.arrays import State
from shm_daemon.monitor.results import AlertRow, Time
from shm_daemon.plugin import SECOND, Notice

_GIVES_WAY = "_warning"

Key = tuple[str, str | None, str | None]
"""Name, model and channel."""


class AlertBoard:
    """Takes the state of conditions as often as anyone likes, and gives out each change once.

    `clock` gives the structure's time, and `limits` holds the severity of each model's limits.
    """

    def __init__(
        self,
        emit: Callable[[AlertRow], None],
        clock: Callable[[], int],
        limits: Mapping[str, Mapping[str, str]],
    ) -> None:
        self._emit, self._clock, self._limits = emit, clock, limits
        self.active: dict[Key, AlertRow] = {}
        self._lapses: dict[Key, int] = {}

    def notify(self, model: str | None, notice: Notice) -> None:
        """A limit's alert has the limit's name, so any other alert of that name gives way."""
        while model and notice.name in self._limits[model]:
            notice = replace(notice, name=notice.name + _GIVES_WAY)
        self.post(self._clock(), model, notice)

    def notify_limit(self, model: str, notice: Notice) -> None:
        self.post(self._clock(), model, notice)

    def concerning(self, model: str) -> list[tuple[str, str | None]]:
        """The kind and channel of each of a model's firing alerts, other than those of its limits."""
        own = [key for key in self.active if key[1] == model and key[0] not in self._limits[model]]
        return [(name.removesuffix(_GIVES_WAY), channel) for name, _, channel in own]

    def post(self, time: int, model: str | None, notice: Notice) -> None:
        key = (notice.name, model, notice.channel)
        if notice.once:
            self._lapses[key] = time + 3600 * SECOND
        if notice.firing == (key in self.active):
            return
        earlier = self.active.get(key)
        severity = (earlier and earlier.severity) or self._severity(key)
        row = AlertRow(Time(time), *key, "firing" if notice.firing else "resolved", notice.summary, severity)
        if notice.firing:
            self.active[key] = row
        else:
            del self.active[key]
        self._emit(row)

    def _severity(self, key: Key) -> str:
        name, model, _ = key
        return self._limits.get(model or "", {}).get(name, "warning")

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
            (row.name, row.model, row.channel): row for row in (AlertRow(*own) for own in state["active"])
        }
