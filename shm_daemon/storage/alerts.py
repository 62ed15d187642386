"""An alert as the outbox keeps it, and the ways in which one ends without its monitor saying so."""

import json
from collections.abc import Collection, Sequence
from typing import NamedTuple

from shm_daemon.monitor.results import AlertRow, Time

DAEMON_ALERTS = ("structure_stopped", "broker_unreachable", "messages_unrouted")
"""Those that the daemon raises about a structure, and that its monitor knows nothing of."""
UNWATCHED = "unwatched"
"""The state of an alert that has ended without having been found clear."""
_EVENTS = ("data_gap", "clock_leap", "history_orphaned", "results_lost", "record_set_aside")
_NOT_SAFE = "This does not mean that it is safe."


class Alert(NamedTuple):
    id: str
    """The same for every delivery of one change, so that a receiver can drop a second copy."""
    structure: str
    row: AlertRow
    reminder: bool = False

    @property
    def key(self) -> tuple[str, str]:
        """What stays the same from firing to resolved."""
        return self.structure, key_of(self.row)


class Standing(NamedTuple):
    """A monitor's own account of its alerts."""

    position: int
    now: int
    firing: Sequence[AlertRow]
    doubted: Collection[tuple[str, str]] = ()
    """The model and name of each limit that has a number in doubt, which cannot end its alert."""
    limits: Collection[tuple[str | None, str]] | None = None
    """The model and name of each limit that has an alert level, and of each trigger, which has no model."""


class Acknowledgement(NamedTuple):
    time: int
    author: str | None


def key_of(row: AlertRow) -> str:
    return json.dumps([row.name, row.model, row.channel])


def alert_from(text: str) -> Alert:
    identity, structure, row, *more = json.loads(text)
    return Alert(identity, structure, AlertRow(*row), *more)


def is_daemons(row: AlertRow) -> bool:
    return row.model is None and row.name in DAEMON_ALERTS


def unwatched(row: AlertRow, now: int, why: str) -> AlertRow:
    return row._replace(time=Time(now), state=UNWATCHED, summary=f"{why} {_NOT_SAFE}")


def ending(row: AlertRow, standing: Standing, rewound: bool) -> AlertRow:
    """For an alert that a monitor, worked out again, does not have."""
    if rewound:
        return unwatched(row, standing.now, "The readings behind this alert were lost in a restore.")
    gone = standing.limits is not None and (row.model, row.name) not in standing.limits
    may_be_trigger = not (row.model or row.channel or row.name in _EVENTS)
    if gone and (may_be_trigger or (row.severity or ("critical" if row.model else "warning")) == "critical"):
        return unwatched(row, standing.now, "This is no longer watched.")
    summary = "It no longer holds, now that the results have been worked out again."
    return row._replace(time=Time(standing.now), state="resolved", summary=summary)
