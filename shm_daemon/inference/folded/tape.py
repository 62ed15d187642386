"""A filter with a bounded memory of what went into it, so that terms can arrive late or be taken back."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from shm_daemon.arrays import Array, State
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.densities.weights import moments
from shm_daemon.inference.evidence import Keep, Scorer, Term, pack, unpack
from shm_daemon.inference.filter import Bookmark, Filter, UnusableError

LENGTH = 4096
"""The least number of terms remembered, unless they are large."""
_MOST_NUMBERS = 150_000
_WIDEST_GAP = 512
_NARROWEST_GAP = 8
_STATIC_GAP = 256
_MOST_BOOKMARKS = 18
_MOST_WAYPOINTS = 8
_MOST_INSPECTIONS = 1000


@dataclass(frozen=True)
class Waypoint:
    """The filter's mean and covariance at a past age."""

    age: float
    mean: Array
    covariance: Array


class Tape:
    """The filter is wound back to a bookmark, and the terms since are played again in order of age.

    Without drift the order is immaterial, so a late term needs none of that, and inspections can be divided
    out even after they have left the tape.
    """

    def __init__(self, filter: Filter, walk: Walk, scorer: Scorer, keep_trail: bool) -> None:
        self.filter, self._walk, self._scorer, self._keep_trail = filter, walk, scorer, keep_trail
        self.terms: list[Term] = []
        self._old_inspections: list[Term] = []
        self.trail: list[Waypoint] = []
        self._bookmarks = [(0, filter.bookmark())]
        """Each with the number of `terms` that it includes."""
        self._numbers = 0

    @property
    def drifting(self) -> bool:
        return bool(len(self._walk.moving))

    @property
    def reach(self) -> float:
        """The earliest age to which the filter can be wound back."""
        return self._bookmarks[0][1].age

    @property
    def remembered(self) -> list[Term]:
        """The terms that can be removed."""
        return self._old_inspections + self.terms

    def is_late(self, term: Term) -> bool:
        """Whether the parameters have moved on since the term's age."""
        if term.age >= self.filter.age or not self._scorer.moves(term.source):
            return False
        return term.keep is Keep.EXACT or not self._walk.negligible(
            term.age, self.filter.age, moments(*self.filter.cloud())[1]
        )

    def prepare(self, term: Term) -> None:
        """Brings the filter to the term's age."""
        if self._keep_trail and self.drifting and term.age > self.filter.age:
            here = Waypoint(self.filter.age, *moments(*self.filter.cloud()))
            self.filter.advance(term.age, term.keep is Keep.EXACT)
            if self.filter.age > here.age > 0:
                self.trail.append(here)
            if len(self.trail) > _MOST_WAYPOINTS:
                ages = np.array([0, *(waypoint.age for waypoint in self.trail), self.filter.age])
                del self.trail[int(np.argmin(ages[2:] - ages[:-2]))]
        else:
            self.filter.advance(term.age, term.keep is Keep.EXACT)

    def append(self, term: Term, log_likelihood: Array | None = None) -> float:
        """Absorbs a term for which the filter is prepared. Returns the share that went in."""
        share = self.filter.absorb(term, log_likelihood)
        self.extend([term])
        gap = _NARROWEST_GAP if self.drifting or term.keep is Keep.FOLDED else _STATIC_GAP
        if len(self.terms) - self._bookmarks[-1][0] >= gap:
            self._mark()
        return share

    @property
    def room(self) -> int:
        """How many terms may go straight into the filter, and be reported by `extend`."""
        return 0 if self.drifting else _STATIC_GAP - 1 - (len(self.terms) - self._bookmarks[-1][0])

    def extend(self, terms: Sequence[Term]) -> None:
        self.terms += terms
        self._numbers += sum(len(term.row) for term in terms)

    def add(self, term: Term) -> float:
        """Absorbs a term of any age. One from before `reach` counts as if it were made then."""
        if not self.is_late(term):
            self.prepare(term)
            return self.append(term)
        share = self._replay(self._before(term.age), lambda terms: [*terms, term])[term]
        if not share:
            raise UnusableError("the model gives it no chance at that time")
        return share

    def remove(self, terms: Sequence[Term]) -> None:
        if old := [term for term in terms if term in self._old_inspections]:
            self.filter.resume(self._bookmarks[0][1])
            for term in old:
                self.filter.retract(term)
                self._old_inspections.remove(term)
            self._bookmarks[0], first = (0, self.filter.bookmark()), 0
        else:
            first = min(self.terms.index(term) for term in terms)
        start = max(index for index, (count, _) in enumerate(self._bookmarks) if count <= first)
        self._replay(start, lambda kept: [term for term in kept if term not in terms])

    def refit(self, filter: Filter, walk: Walk, since: float) -> None:
        """Carries on in a filter with more coordinates, or whose model has changed from the age `since`."""
        self.filter, self._walk = filter, walk
        self._replay(self._before(since), lambda terms: terms)

    def _replay(self, start: int, edit: Callable[[list[Term]], list[Term]]) -> dict[Term, float]:
        count, bookmark = self._bookmarks[start]
        terms = sorted(edit(self.terms[count:]), key=lambda term: term.age)
        del self.terms[count:], self._bookmarks[start + 1 :]
        self._numbers = sum(len(term.row) for term in self.terms)
        self.trail = [waypoint for waypoint in self.trail if waypoint.age < bookmark.age]
        self.filter.resume(bookmark)
        shares = {}
        for term in terms:
            self.prepare(term)
            try:
                shares[term] = self.append(term)
            except UnusableError:
                shares[term] = 0.0
        return shares

    def _before(self, age: float) -> int:
        return max((i for i, (_, bookmark) in enumerate(self._bookmarks) if bookmark.age < age), default=0)

    def _mark(self) -> None:
        marks = self._bookmarks
        marks.append((len(self.terms), self.filter.bookmark()))
        while len(marks) > 2 and (len(self.terms) - marks[1][0] >= LENGTH or self._numbers > _MOST_NUMBERS):
            dropped = marks[1][0]
            self._numbers -= sum(len(term.row) for term in self.terms[:dropped])
            if not self.drifting:
                inspections = [term for term in self.terms[:dropped] if term.keep is Keep.EXACT]
                self._old_inspections = (self._old_inspections + inspections)[-_MOST_INSPECTIONS:]
            del self.terms[:dropped]
            marks[:] = [(count - dropped, bookmark) for count, bookmark in marks[1:]]
        if len(marks) > _MOST_BOOKMARKS:
            # Gaps may grow with age, so a rewind costs in proportion to how late the term is.
            counts = np.array([count for count, _ in marks])
            gaps = counts[2:] - counts[:-2]
            costs = gaps / (len(self.terms) + _NARROWEST_GAP - counts[2:]) + 1e3 * (gaps > _WIDEST_GAP)
            del marks[1 + int(np.argmin(costs))]

    def copy(self, filter: Filter) -> "Tape":
        """An independent tape, in a new filter of the same kind."""
        twin = Tape(filter, self._walk, self._scorer, self._keep_trail)
        filter.restore(self.filter.state())
        twin.terms, twin.trail, twin._bookmarks = [*self.terms], [*self.trail], [*self._bookmarks]
        twin._numbers = self._numbers
        return twin

    def state(self) -> State:
        return {
            "filter": self.filter.state(),
            "terms": pack(self.terms),
            "old_inspections": pack(self._old_inspections),
            "numbers": self._numbers,
            "trail": [asdict(waypoint) for waypoint in self.trail],
            "bookmarks": [[count, bookmark.state()] for count, bookmark in self._bookmarks],
        }

    def restore(self, state: State) -> None:
        self.filter.restore(state["filter"])
        self.terms, self._numbers = [*unpack(state["terms"])], state["numbers"]
        self._old_inspections = [*unpack(state["old_inspections"])]
        self.trail = [Waypoint(**waypoint) for waypoint in state["trail"]]
        self._bookmarks = [(count, Bookmark.restored(bookmark)) for count, bookmark in state["bookmarks"]]
