"""The time zones that a file states: in a cell, a column, a title or a line above the header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from shm_daemon.plugin.times import EARLIEST, LATEST, SECOND, to_datetime
from shm_daemon.sources.files.questions import Assumption, Question

_OFFSET = re.compile(r"(?:z|utc|gmt)|(?:utc|gmt)?\s*([+-])\s?(\d\d?):?([0-5]\d)?(?::00)?", re.ASCII)
_IN_TITLE = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?:\s*[+-][\d:]+)?", re.ASCII)
_PLACE = re.compile(
    r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
)
_ABBREVIATION = re.compile(r"[A-Z]{1,3}[SDE]T|MES?Z")
_REMARK = re.compile(
    r"(?:\btime[ _]?zone|\btz|\bzeitzone|\bfuseau horaire|\btime system|\b(?:utc|gmt)[ _]offset"
    r"(?:[ _]\(?hours\)?)?|\boffset (?:from|to) (?:utc|gmt))\"?\s*[:=,;\t][\s:=,;\"]*(?P<stated>[^\"]+)"
    r"|\b(?:times?|timestamps?|dates?)(?: (?:are|is|given|shown|reported|recorded))*"
    r"(?: in|(?:(?<= are)|(?<= is))(?= (?:utc|gmt|local|[a-z]{1,3}[sde]t)\b))"
    r" (?P<said>\S+(?: ?[-+−] ?[\d:.]+)?)",
    re.IGNORECASE,
)
# Each with its hours ahead of UTC, and a place that uses it. CST, IST, BST and AST have several meanings.
_KNOWN: dict[str, tuple[float | None, str]] = {
    name: (None if hours is None else hours + summer, place)
    for names, hours, place in (
        ("EST EDT", -5, "America/New_York"),
        ("CST", None, "America/Chicago"),
        ("CDT", -5, "America/Chicago"),
        ("MST MDT", -7, "America/Denver"),
        ("PST PDT", -8, "America/Los_Angeles"),
        ("AKST AKDT", -9, "America/Anchorage"),
        ("HST", -10, "Pacific/Honolulu"),
        ("AST", None, "America/Halifax"),
        ("BST", None, "Europe/London"),
        ("IST", None, "Asia/Kolkata"),
        ("CET CEST", 1, "Europe/Zurich"),
        ("MEZ MESZ", 1, "Europe/Zurich"),
        ("EET EEST", 2, "Europe/Athens"),
        ("SAST", 2, "Africa/Johannesburg"),
        ("JST", 9, "Asia/Tokyo"),
        ("KST", 9, "Asia/Seoul"),
        ("AWST", 8, "Australia/Perth"),
        ("ACST ACDT", 9.5, "Australia/Adelaide"),
        ("AEST AEDT", 10, "Australia/Sydney"),
        ("NZST NZDT", 12, "Pacific/Auckland"),
    )
    for summer, name in enumerate(names.split())
}


def offset_in(text: str) -> int | None:
    """Microseconds ahead of UTC, for `Z`, `UTC`, `+01:00` or `GMT-5`."""
    match = _OFFSET.fullmatch(text.strip().lower().replace("−", "-"))
    if match is None or int(match[2] or 0) > 18:
        return None
    return (int(match[2] or 0) * 60 + int(match[3] or 0)) * (-60 if match[1] == "-" else 60) * SECOND


def offset_in_title(title: str, unit: str | None) -> int | None:
    """Of a column such as `time_utc`, `Date Time, GMT-05:00` or `time [+01:00]`."""
    match = _IN_TITLE.search(f"{title} {unit or ''}".lower())
    return offset_in(match[0] if match else unit or "")


def _fixed(offset: int) -> tzinfo:
    return timezone(timedelta(microseconds=offset)) if offset else UTC


def zone_in(text: str, hours: bool = False) -> tzinfo | None:
    """An offset or a place's name; with `hours`, a plain number too."""
    if (offset := offset_in(text)) is not None:
        return _fixed(offset)
    if hours and re.fullmatch(r"[+-]?(1[0-4]|\d)(\.\d+)?", text):
        return _fixed(round(float(text) * 3600) * SECOND)
    try:
        return ZoneInfo(text) if _PLACE.fullmatch(text) else None
    except (KeyError, ValueError, OSError):
        return None


def is_zone(text: str) -> bool:
    return text in _KNOWN or (not text.lstrip("+-").isdigit() and len(text) > 1 and zone_in(text) is not None)


def needs_timezone(problem: str, stated: str) -> Question:
    initials = "".join(word[0] for word in stated.split())  # Eastern Standard Time
    guess = next((_KNOWN[name][1] for name in (stated.upper(), initials.upper()) if name in _KNOWN), "UTC")
    example = "Europe/Zurich" if guess == "UTC" else guess
    return Question(
        f'{problem}. Set timezone = "{example}", say; or "Etc/GMT-1" for '
        "a clock that is an hour ahead all year.",
        Assumption("timezone", guess, f"{problem}; a logger may also keep winter time all year"),
    )


@dataclass(frozen=True)
class Zones:
    own: tzinfo
    """The structure's."""
    is_set: bool

    def abbreviated(self, name: str, wall: int, foreign: bool) -> int | None:
        """The offset for CEST or the like: as the structure's zone uses it, else as `foreign` ones do."""
        for fold in (0, 1) if EARLIEST <= wall <= LATEST else ():
            moment = to_datetime(wall).replace(tzinfo=self.own, fold=fold)
            if (moment.tzname() or "").lower() == name.lower() and (offset := moment.utcoffset()) is not None:
                return round(offset.total_seconds()) * SECOND
        hours = _KNOWN.get(name.upper(), (None,))[0] if foreign else None
        return None if hours is None else round(hours * 3600) * SECOND

    def in_titles(self, titles: Sequence[tuple[str, str | None]]) -> tzinfo | None:
        """From each title of the times, with its unit. CET there may mean all year, or only in winter."""
        for title, unit in titles:
            if (offset := offset_in_title(title, unit)) is not None:
                return _fixed(offset)
            if unit and (zone := zone_in(unit)):
                return zone
            words = (
                word for word in re.split(r"[\W_]+", f"{title} {unit or ''}")[1:] if word.upper() in _KNOWN
            )
            name = unit if unit and _ABBREVIATION.fullmatch(unit) else next(words, None)
            if name and not self.is_set:
                raise needs_timezone(f"'{title}' is in {name}, not UTC", name)
        return None

    def in_remarks(self, remarks: Sequence[str]) -> tzinfo | None:
        unclear = None
        for match in filter(None, (_REMARK.search(line[:300]) for line in remarks)):
            text = (match["stated"] or match["said"]).strip(" .,;:\t")
            place = _PLACE.search(text)
            zone = zone_in(place[0] if place else text.strip("()"), hours=bool(match["stated"]))
            # "(UTC+01:00) Amsterdam" is how Windows names a zone that has summer time.
            if zone or (zone := zone_in(re.sub(r"^[A-Z]{3,4} \((.*)\)$", r"\1", text))):
                return zone
            if match["stated"] or text in _KNOWN or text.lower() == "local":
                unclear = unclear or text
        if unclear and not self.is_set:
            raise needs_timezone(f"its header gives the time zone as {unclear!r:.60}", unclear)
        return None
