"""History that arrives after newer readings.

A late reading of something that drifts makes the filter go through all that follows it again. So once a run
of them shows that a history is being loaded, the newer readings are set aside, and the history goes in as if
it were live. Whoever asks for the posterior meanwhile gets it with those readings put back.
"""

from dataclasses import dataclass, field

from shm_daemon.inference.evidence import Term, Terms
from shm_daemon.inference.filter import Filter

_LONG_RUN = 32
"""Late readings. A logger's daily upload of hourly ones is shorter, and is cheaper to put in its place."""
_LIVE_COUNTS = 4
"""Against the run. A few live readings amid a history do not end it."""


@dataclass(slots=True)
class Backlog:
    filter: Filter
    later: Terms = field(default_factory=Terms)
    """The terms that are set aside."""
    latest: float = 0.0
    """The age of the newest term that sees a drift, in the filter."""
    run: int = 0
    is_late: bool = False
    """Whether the term that it is ready for is."""
    _whole: Filter | None = None

    @property
    def whole(self) -> Filter:
        if self.later and self._whole is None:
            self._whole = self.filter.including(self.later)
        return self._whole or self.filter

    def settled(self) -> "Backlog":
        if not self.later:
            return self
        return Backlog(self.whole, Terms(), max(self.latest, self.later[-1].age), self.run)

    def then(self, filter: Filter) -> "Backlog":
        return Backlog(filter, self.later, self.latest, self.run)

    def ready_for(self, term: Term, moves: bool) -> "Backlog":
        if not moves:
            return self
        age = term.age
        own = self.settled() if self.later and age >= self.later[0].age else self
        if age >= own.latest:
            return Backlog(
                own.filter, own.later, age, own.run if own.later else max(own.run - _LIVE_COUNTS, 0)
            )
        if own.run < _LONG_RUN or age < own.filter.reach:
            return Backlog(own.filter, own.later, own.latest, min(own.run + 1, _LONG_RUN), is_late=True)
        filter, later = own.filter.before(age)
        later = sorted([*later, *own.later], key=lambda term: term.age)
        return Backlog(filter, Terms(later), age, _LONG_RUN + 4 * _LIVE_COUNTS)
