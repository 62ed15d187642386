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
NAMELESS = (*VALUES, "state", "result", "val", "wert", "messwert", "valeur", "valor")
"""Titles that do not say what is measured."""
ANY = "*"
"""In a `where`, every label."""
ANNOTATIONS = ("id", "note", "action", "target")

_UNIT = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\s/\s(\S+)|,\s(\S+))", re.DOTALL)


@lru_cache(maxsize=4096)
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


@lru_cache(maxsize=4096)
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


def match(
    names: Iterable[str], columns: Sequence[Column], taken: Iterable[int] = (), first: bool = False
) -> dict[str, int]:
    """The position of each name that has a column. A column that fits one name well fits no other loosely.

    Two that fit equally are refused, unless the `first` will do.
    """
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
                if len(fitting) > 1 and not first:
                    both = " and ".join(f"{place + 1} ('{columns[place].title}')" for place in fitting[:2])
                    raise InputError(f"'{name}' could be columns {both}. Set `column` to the number of one.")
                found[name] = fitting[0]
        unavailable.update(found.values())
        if len(found) == len(names):
            break
    return found


def first_match(
    names: Iterable[str], columns: Sequence[Column], taken: Iterable[int] = (), first: bool = False
) -> int | None:
    """The column for the first of these alternatives that has one."""
    taken = list(taken)
    return next((found[name] for name in names if (found := match([name], columns, taken, first))), None)


def place_of(reference: str | int, columns: Sequence[Column]) -> int | None:
    """A setting names a column by its title, or by its number from 1."""
    if isinstance(reference, int):
        return reference - 1 if reference <= len(columns) else None
    return first_match([reference], columns)


def reference_to(columns: Sequence[Column], place: int) -> str | int:
    """The title, unless it is blank or comes twice."""
    title = columns[place].title
    return title if title.strip() and sum(column.title == title for column in columns) == 1 else place + 1


def spellings(names: Iterable[str], labels: Sequence[str]) -> dict[str, frozenset[str]]:
    """The labels that stand for each name. Unlike columns, several can: `f1`, `F1`, `f1 [Hz]`."""
    found: dict[str, set[str]] = {}
    names, left = list(names), set(labels) - {""}
    for of_name, of_title in _READINGS:
        keys: dict[str, list[str]] = {}
        for name in names:
            keys.setdefault(of_name(name), []).append(name)
        for label in [label for label in left if of_title(label) in keys]:
            left.remove(label)
            for name in keys[of_title(label)]:
                found.setdefault(name, set()).add(label)
    return {name: frozenset(own) for name, own in found.items()}


def listed(titles: Iterable[str]) -> str:
    shown = [f"'{title:.60}'" for title in titles if title]
    return ", ".join(shown[:80]) + (f" and {len(shown) - 80} more" if len(shown) > 80 else "") or "nothing"


class Titles:
    """All that a structure might use, to tell a header from the lines around it."""

    def __init__(self, channels: Iterable[str] = (), time_column: str | None = None) -> None:
        self._channels = {_run_together(_folded(name)) for name in channels}
        usual = (*TIMES, "date", "age", "channel", "value", "action", *filter(None, [time_column]))
        self._all = self._channels | {_run_together(_folded(name)) for name in usual}

    def knows(self, title: str) -> bool:
        return _is_among(title, self._all)

    def wants(self, title: str) -> bool:
        return _is_among(title, self._channels)


def _is_among(title: str, keys: set[str]) -> bool:
    return 0 < len(title) < 200 and (_run_together(_folded(title)) in keys or stem(title) in keys)
