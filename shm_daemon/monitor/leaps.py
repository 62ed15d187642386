"""Finds where the daemon's own clock ran ahead and came back, and gives the history as it should have been.

All that shows is the time of arrival, which jumps on and later steps back. A step back alone may as well be a
clock that has just gone wrong. What tells them apart is that time passed during an excursion, so the clock
comes back to no earlier than where it left, plus the time that it was away.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from shm_daemon.monitor.sensors.timing import MINUTE, SLACK
from shm_daemon.plugin import Record
from shm_daemon.plugin.records import USER_ACTIONS

PROBATION = 60 * MINUTE
"""How long a clock must last before it is believed against all that a folder has ever held."""


@dataclass(frozen=True)
class Leap:
    first: int
    end: int
    """Places in the history."""
    error: int
    """How far ahead the clock was."""
    sure: bool = True
    """False while it is not known that the clock has come back, rather than gone wrong."""


def find_leaps(history: Iterable[Record]) -> list[Leap]:
    leaps, places, arrivals = list[Leap](), array("q"), array("q")
    undone = places, arrivals
    for place, record in enumerate(history):
        if (received := record.received) is None:
            continue
        if leaps and not leaps[-1].sure and arrivals and received - arrivals[0] > PROBATION:
            # A clock that went wrong comes back in one jump, to where it would have been.
            lasted = received - arrivals[-1] < leaps[-1].error / 2
            leaps[-1:] = [replace(leaps[-1], sure=True)] * lasted
            if not lasted:  # or the same wrong clock would later seem to be the right one, come back
                places, arrivals = undone
        if arrivals and received < arrivals[-1] - SLACK:
            left, away = (
                (first := bisect_right(arrivals, received)) and arrivals[first - 1],
                arrivals[-1] - arrivals[first],
            )
            error = arrivals[-1] - received
            if not (received - left >= away - SLACK if first else away < error / 100):
                continue
            leaps.append(Leap(places[first], place, error, sure=bool(first)))
            undone, places, arrivals = (places, arrivals), places[:first], arrivals[:first]
        places.append(place)
        arrivals.append(max(received, arrivals[-1]) if arrivals else received)
    return leaps


def corrected(history: Iterable[Record], leaps: list[Leap]) -> Iterator[Record]:
    """Within a leap, the passing of time is left out, and what the daemon dated is dated back."""
    for place, record in enumerate(history):
        for leap in leaps:
            if leap.first <= place < leap.end and record.received is not None:
                if not record.values and not (record.action and record.action.kind in USER_ACTIONS):
                    break
                if leap.sure:
                    own = abs(record.time - record.received) < min(SLACK, leap.error / 2)
                    record = replace(
                        record, time=record.time - leap.error * own, received=record.received - leap.error
                    )
        else:
            yield record
