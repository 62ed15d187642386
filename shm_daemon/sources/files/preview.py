"""Each channel's readings in brief, as a replay would get them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.plugin.records import Record, Rejection, Value
from shm_daemon.plugin.times import SECOND

_SHOWN, _STEPS = 3, 1000


@dataclass
class Series:
    rate: float | None
    count: int = 0
    first: int = 0
    last: int = 0
    values: list[float | str] = field(default_factory=list)
    """The first few."""
    _steps: list[int] = field(default_factory=list)

    @property
    def step(self) -> float | None:
        """The usual one among the first thousand, in microseconds."""
        return SECOND / self.rate if self.rate else float(np.median(self._steps)) if self._steps else None

    def add(self, time: int, value: Value) -> None:
        values: list[float | str]
        if isinstance(value, np.ndarray):
            present, period = np.flatnonzero(~np.isnan(value)), self.step or 0
            first, last = (time + round(present[end] * period) for end in (0, -1))
            count, values = len(present), value[present[:_SHOWN]].tolist()
        else:
            first, last, count, values = time, time, 1, [value]
        if not self.count:
            self.first = self.last = first
        elif first > self.last and len(self._steps) < _STEPS:
            self._steps.append(first - self.last)
        self.count, self.last = self.count + count, max(self.last, last)
        self.values += values[: _SHOWN - len(self.values)]


@dataclass
class Preview:
    channels: dict[str, Series]
    actions: int = 0
    rejected: int = 0
    rejections: list[Rejection] = field(default_factory=list)
    """The first few."""


def preview(structure: Structure, items: Iterable[Record | Rejection]) -> Preview:
    found = Preview({name: Series(channel.rate) for name, channel in structure.channels.items()})
    for item in items:
        if isinstance(item, Rejection):
            found.rejected += 1
            found.rejections += [item][: _SHOWN - len(found.rejections)]
            continue
        found.actions += item.action is not None
        for name, value in item.values.items():
            found.channels[name].add(item.time, value)
    return found
