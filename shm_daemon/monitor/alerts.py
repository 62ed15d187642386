"""Which alerts are firing."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from shm_daemon.arrays import State
from shm_daemon.monitor.results import AlertRow, Time
from shm_daemon.plugin import SECOND, Notice

_GIVES_WAY = "_warning"
_LASTS = 3600 * SECOND
"""An alert about an event."""

Key = tuple[str, str | None, str | None]
"""Name, model and channel."""


class AlertBoard:
    """Takes the state of conditions as often as anyone likes, and gives out each change once.

    `clock` gives the structure's time, and `limits` holds the severity of each model's limits, and
    under "" that of the triggers.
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

    def wrong_clocks(self, channels: Collection[str]) -> list[tuple[str, str | None]]:
        """The firing alerts that say the daemon's clock is wrong, or that of one of these channels."""
        own = ((name, channel) for name, model, channel in self.active if model is None)
        return [
            (name, c) for name, c in own if name == "clock_leap" or (name == "sensor_clock" and c in channels)
        ]

    def unwatch(self, time: int, key: Key, why: str) -> None:
        """Ends a firing alert without saying that all is well."""
        summary = f"{why} This does not mean that it is safe."
        self._emit(self.active.pop(key)._replace(time=Time(time), state="unwatched", summary=summary))

    def rewind(self, now: int) -> None:
        """For a clock that has come back from the future."""
        self._lapses = {key: min(lapse, now + _LASTS) for key, lapse in self._lapses.items()}
        self.active = {key: row._replace(time=Time(min(row.time, now))) for key, row in self.active.items()}

    def post(self, time: int, model: str | None, notice: Notice) -> None:
        key = (notice.name, model, notice.channel)
        if notice.once:
            self._lapses[key] = time + _LASTS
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
