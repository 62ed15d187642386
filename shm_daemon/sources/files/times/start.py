"""The start that a header states for times which count from it."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from shm_daemon.plugin.times import to_datetime
from shm_daemon.sources.files.questions import Assumption, Assumptions
from shm_daemon.sources.files.times.dates import readings_of, split_moment
from shm_daemon.sources.files.times.zones import offset_in

_START = re.compile(
    r"\W*(?:t0|(?:(?:recording|measurement|acquisition|test)[ _])?start(?:ed)?"
    r"(?:[ _]?(?:date|time|at|of \w+))*|trigger[ _]?time|startzeit)\s*[:=][\s:]*(.+)",
    re.IGNORECASE,
)


def stated_start(remarks: Sequence[str], order: str | None, assumptions: Assumptions) -> datetime | None:
    """Without a time zone, unless it has an offset. A date and a time may stand on a line each."""
    stated = [match[1].strip() for line in remarks if (match := _START.fullmatch(line[:200]))]
    for text in (*stated, " ".join(stated[:2])):
        day, time, zone = split_moment(text)
        if time is None or not (readings := readings_of(day)) or (zone and offset_in(zone) is None):
            continue
        # One date shows no pace. Slashes with no other evidence are mostly American.
        usual = ("mdy", "dmy", "ymd") if "/" in day else ("dmy", "mdy", "ymd")
        chosen = next(each for each in ("", order, *usual) if each is not None and each in readings)
        if chosen != order and len(set(readings.values())) > 1:
            reason = f"the start, {text!r:.60}, can be read in more than one order"
            assumptions["date_order"] = Assumption("date_order", chosen, reason, shaky="." not in day)
        moment = to_datetime(readings[chosen] + time - (offset_in(zone) or 0))
        return moment.replace(tzinfo=UTC if zone else None)
    return None
