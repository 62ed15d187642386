"""MQTT topic filters: which are valid, which overlap, and how to cover them without overlap."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from shm_daemon.errors import InputError

_MOST_LEVELS = 100


def check_filter(text: str) -> None:
    levels = text.split("/")
    if not text or not text.isprintable() or len(text.encode()) > 65_535 or len(levels) > _MOST_LEVELS:
        raise InputError(f"{text!r:.80} is not a topic. Use printable text, in up to {_MOST_LEVELS} levels.")
    if "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels):
        raise InputError(f"in {text!r:.80}, + and # must each be a whole level, and # the last: site/+/temp.")
    if levels[0] in ("$share", "$queue"):
        raise InputError("a shared subscription would give this daemon only some of the readings.")


@dataclass
class Filters:
    """A set of filters as a tree of levels, so that a look-up does not grow with their number."""

    _children: dict[str, "Filters"] = field(default_factory=dict)
    _ending: str | None = None

    def add(self, text: str) -> None:
        self._node(text)._ending = text

    def remove(self, text: str) -> None:
        self._node(text)._ending = None

    def _node(self, text: str) -> "Filters":
        node = self
        for level in text.split("/"):
            node = node._children.setdefault(level, Filters())
        return node

    def __iter__(self) -> Iterator[str]:
        if self._ending is not None:
            yield self._ending
        for child in self._children.values():
            yield from child

    def overlapping(self, text: str) -> list[str]:
        """Those that share some topic with this filter; for a topic, those that match it."""
        levels = text.split("/")
        found = self._overlapping(levels, 0)
        # A wildcard in the first level does not reach the broker's own topics.
        return sorted(each for each in found if each.startswith("$") == text.startswith("$"))

    def _overlapping(self, levels: list[str], depth: int) -> Iterator[str]:
        level = levels[depth] if depth < len(levels) else None
        if level == "#":
            yield from self
            return
        yield from self._children.get("#", ())
        if level is None:
            yield from () if self._ending is None else (self._ending,)
            return
        for name in self._children if level == "+" else (level, "+"):
            if name != "#" and name in self._children:
                yield from self._children[name]._overlapping(levels, depth + 1)


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Filters that match all that these do. Any two that overlap give way to one that covers both."""
    kept = Filters()
    for text in sorted(filters):
        while others := kept.overlapping(text):
            for other in others:
                kept.remove(other)
                text = _covering(text, other)
        kept.add(text)
    return sorted(kept)


def _covering(first: str, second: str) -> str:
    ones, others = first.split("/"), second.split("/")
    levels: list[str] = []
    for one, other in zip(ones, others, strict=False):
        if "#" in (one, other):
            return "/".join([*levels, "#"])
        levels.append(one if one == other else "+")
    return "/".join(levels if len(ones) == len(others) else [*levels, "#"])
