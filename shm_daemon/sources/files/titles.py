"""Which column is meant by a name."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Column

TIMES = ("time", "timestamp", "datetime", "date/time", "date and time", "time utc", "utc", "epoch", "t")
LABELS = (
    "channel", "sensor", "variable", "quantity", "parameter", "tag", "name", "sensor id", "channel name",
)  # fmt: skip
"""In the long layout, the column that says whose value a row holds."""
VALUES = ("value", "reading", "measurement")
ANNOTATIONS = ("id", "note", "action", "target")

_UNIT = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\s/\s(\S+)|,\s(\S+))", re.DOTALL)


def split_unit(title: str) -> tuple[str, str | None]:
    """`depth [mm]`, `depth (mm)`, `depth / mm` and `depth, mm` give ("depth", "mm")."""
    text = title.strip().translate(str.maketrans("（）［］", "()[]"))
    match = _UNIT.fullmatch(text) if len(text) < 200 else None
    return (match[1], match[match.lastindex or 0].strip() or None) if match else (text, None)


@lru_cache(maxsize=4096)
def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


@lru_cache(maxsize=4096)
def _bare(title: str) -> str:
    return _folded(split_unit(title)[0])


def _run_together(text: str) -> str:
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=\w)", "", text)


def stem(title: str) -> str:
    """What is left without case, spaces and unit."""
    return _run_together(_bare(title))


# From the strictest reading to the loosest, each as (of the name, of the title).
_READINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, lambda title: split_unit(title)[0]),
    (_folded, _folded),
    (_folded, _bare),
    (lambda name: _run_together(_folded(name)), stem),
)


def match(names: Iterable[str], columns: Sequence[Column], taken: Iterable[int] = ()) -> dict[str, int]:
    """The position of each name that has a column. A column that fits one name well fits no other loosely."""
    found: dict[str, int] = {}
    names, unavailable = list(names), set(taken)
    for of_name, of_title in _READINGS:
        places: dict[str, list[int]] = {}
        for place, column in enumerate(columns):
            if place not in unavailable:
                for key in {of_title(title) for title in (column.title, *column.aliases)}:
                    places.setdefault(key, []).append(place)
        for name in names:
            if name not in found and (fitting := places.get(of_name(name))):
                if len(fitting) > 1:
                    both = " and ".join(f"{place + 1} ('{columns[place].title}')" for place in fitting[:2])
                    raise InputError(f"'{name}' could be columns {both}. Rename one, or set `column`.")
                found[name] = fitting[0]
        unavailable.update(found.values())
        if len(found) == len(names):
            break
    return found


def first_match(names: Iterable[str], columns: Sequence[Column], taken: Iterable[int] = ()) -> int | None:
    """The column for the first of these alternatives that has one."""
    taken = list(taken)
    return next((found[name] for name in names if (found := match([name], columns, taken))), None)


def listed(titles: Iterable[str]) -> str:
    shown = [f"'{title:.60}'" for title in titles if title]
    return ", ".join(shown[:80]) + (f" and {len(shown) - 80} more" if len(shown) > 80 else "") or "nothing"


class Titles:
    """All that a structure might use, to tell a header from the lines around it."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        everything = (*names, *TIMES, "date", "age", "channel", "value", "action")
        self._keys = {_run_together(_folded(name)) for name in everything}

    def knows(self, title: str) -> bool:
        if not 0 < len(title) < 200:
            return False
        return _run_together(_folded(title)) in self._keys or stem(title) in self._keys
