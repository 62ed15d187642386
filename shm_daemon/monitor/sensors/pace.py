"""How often a channel reports, and so when it has gone silent."""

import math
from dataclasses import dataclass, field

from shm_daemon.plugin import DAY, SECOND

_ENOUGH = 20
_MISSED = 10
_SHORTEST_SILENCE = 30 * SECOND
_REMEMBERED = 30
"""A pause is remembered for this many times its own length."""


@dataclass(slots=True)
class Pace:
    """Times are the structure's clock when readings arrived, so a backlog counts as a sign of life."""

    heard: int | None = None
    count: int = 0
    usual: float = 0.0
    """The mean interval, in microseconds."""
    previous: int = 0
    regularity: float = 0.0
    """The share of intervals that were as long as the one before."""
    pauses: list[list[int]] = field(default_factory=list)
    """The two longest recent pauses, longest first, each with when it is forgotten."""

    def hear(self, time: int) -> None:
        if self.heard is not None:
            if (gap := time - self.heard) <= 0:
                return
            self.count += 1
            share = 1 / self.count if self.count < 200 else 0.005
            self.regularity += share * ((abs(gap - self.previous) < 0.1 * gap) - self.regularity)
            self.previous = gap
            if gap > 3 * self.usual > 0:
                kept = [pause for pause in self.pauses if pause[1] > time]
                self.pauses = sorted([*kept, [gap, time + _REMEMBERED * gap]], reverse=True)[:2]
                gap = min(gap, round(_MISSED * self.usual))
            self.usual += share * (gap - self.usual)
        self.heard = time

    @property
    def known(self) -> bool:
        return self.count >= _ENOUGH

    def patience(self) -> float:
        """The longest pause that is not yet silence."""
        by_hand = self.usual > 1.5 * DAY and self.regularity < 0.7
        if self.heard is None or not self.known or by_hand:
            return math.inf
        # One long pause is an outage, but two are a habit, like a logger that uploads once a day.
        habit = self.pauses[1][0] if len(self.pauses) > 1 and self.pauses[1][1] > self.heard else 0
        return max(_MISSED * self.usual, 3 * habit, _SHORTEST_SILENCE)
