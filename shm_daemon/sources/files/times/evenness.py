"""Chooses among rival readings of a column of times: instruments keep a pace, and a wrong reading breaks it.

A step costs the logarithm of its ratio to the usual step. A reading wins only if it is even in itself and
every rival costs clearly more. Being the least uneven proves nothing, since readings by hand keep no pace.
"""

from collections.abc import Mapping

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.plugin.times import DAY

SLACK = np.log(1.15)
"""Months of 28 and 31 days are the same step."""
_CLEARLY_MORE = 3.0
"""As much as one step of twenty times the usual."""
_EVEN_WITHIN_DAYS, _EVEN_OVER_DAYS = 0.7, 0.25
"""The mean cost of an even record: a logger may miss a reading, and a round of visits may slip a little."""
_FEWEST_WITHIN_DAYS, _FEWEST_OVER_DAYS = 3, 5
"""Fewer steps are often even by chance."""


def step_costs(times: Indices, at_midnights: bool = False) -> Array:
    """`at_midnights` keeps the steps from one date to another, where alone the order of a date shows."""
    times = np.unique(times)
    if len(steps := np.diff(times)) == 0:
        return np.zeros(0)
    costs: Array = np.maximum(np.abs(np.log(steps / np.median(steps))) - SLACK, 0)
    return costs[np.diff(times // DAY) > 0] if at_midnights else costs


def evident(readings: Mapping[str, Indices], at_midnights: bool = False) -> str | None:
    """The one reading whose times run evenly, if there is just one."""
    costs = {name: step_costs(times, at_midnights) for name, times in readings.items()}
    best, *rivals = sorted(costs, key=lambda name: costs[name].sum())
    if not len(costs[best]):
        return None
    steps = np.diff(np.unique(readings[best]))
    frequent = np.median(steps) < 0.8 * DAY
    enough = len(steps) >= (_FEWEST_WITHIN_DAYS if frequent else _FEWEST_OVER_DAYS)
    even = costs[best].mean() <= (_EVEN_WITHIN_DAYS if frequent else _EVEN_OVER_DAYS)
    alone = all(costs[rival].sum() - costs[best].sum() >= _CLEARLY_MORE for rival in rivals)
    return best if enough and even and alone else None


def turns(times: Indices) -> int:
    """How many steps go against the run of the rows."""
    steps = np.diff(times)
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def likeliest(readings: Mapping[str, Indices]) -> str:
    """A guess, where none is evident: the one that turns back least, and then the shortest."""
    return min(readings, key=lambda name: (turns(readings[name]), np.ptp(readings[name])))
