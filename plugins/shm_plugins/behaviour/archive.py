"""The moments of the learning period, thinned so that their number stays bounded."""

import numpy as np

from shm_daemon.plugin import Array, State
from shm_plugins.behaviour.moments import Moment

_CAPACITY = 6000
_RUN = 7
"""Moments are kept in runs, because neighbours show how long the residuals' memory is."""


class Archive:
    def __init__(self, channels: int) -> None:
        self._moments: list[tuple[int, Moment]] = []
        """Each with the number of its run; 0 for one that is never thinned out."""
        self._stride = 1
        self._seen = 0
        self.counts = np.zeros(channels, np.int64)
        """Each channel's readings, kept or not."""

    def add(self, moment: Moment) -> None:
        present = ~np.isnan(moment.values)
        self.counts += present
        self._seen += 1
        # A channel that is read far more rarely than the others needs all its readings.
        count = self.counts[present].min()
        rare = 20 * count < self._seen and count * len(present) < _CAPACITY // 2
        # Scrambled, or the runs that are kept could all fall at one time of day.
        run = 0 if rare else (self._seen // _RUN * 2654435761 % 2**32 >> 4) + 1
        if run % self._stride == 0:
            self._moments.append((run, moment))
        if len(self._moments) > _CAPACITY:
            self._stride *= 2
            self._moments = [entry for entry in self._moments if entry[0] % self._stride == 0]

    def arrays(self) -> tuple[Array, Array, Array]:
        """In time order: times (moments,), values (moments, channels), conditions (moments, 2, inputs)."""
        moments = sorted((moment for _, moment in self._moments), key=lambda moment: moment.time)
        times, values, conditions = map(np.array, zip(*moments, strict=True))
        return times, values, conditions

    def state(self) -> State:
        return {
            "runs": [run for run, _ in self._moments],
            "times": [moment.time for _, moment in self._moments],
            "values": np.array([moment.values for _, moment in self._moments]),
            "conditions": np.array([moment.conditions for _, moment in self._moments]),
            "stride": self._stride,
            "seen": self._seen,
            "counts": self.counts,
        }

    def restore(self, state: State) -> None:
        moments = map(Moment, state["times"], state["values"], state["conditions"])
        self._moments = list(zip(state["runs"], moments, strict=True))
        self._stride, self._seen, self.counts = state["stride"], state["seen"], state["counts"]
