"""Picks channels' readings out of a gateway's messages, which may hold much else."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin.decoders import MAX_RECORDS, Decoder, Frame
from shm_daemon.plugin.times import SMALLEST_EPOCH
from shm_daemon.sources.calibration import measures_alike
from shm_daemon.sources.documents import (
    LONGEST_PAYLOAD,
    TIME_KEYS,
    Item,
    is_block,
    records_from,
    rejection,
    stated_rate,
    stated_unit,
)

Routed = tuple[str, Item]
"""With the structure's name."""

_ANY = "*"


@dataclass(frozen=True, eq=False)
class Listener:
    structure: Structure
    channel: str
    field: str
    time_field: str | None
    where: Mapping[str, str]
    plain: bool
    """It only shares a topic, so its messages may use the keys of the daemon's own form."""


class _Found(NamedTuple):
    value: Any
    time: object
    """That of the outermost object around the value that has one."""
    unit: str | None
    nearby_unit: str | None = None
    """That of the object that holds the value, which may be meant for another of its fields."""
    rate: float | None = None
    """That stated beside a block."""


class _Match(NamedTuple):
    listener: Listener
    frame: Frame
    found: Mapping[str, _Found]


def spelled(value: object) -> str:
    """As `where` compares it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


class _Audience:
    """Listeners by their `where`, so that a frame's are found without asking each."""

    def __init__(self, decoder: Decoder, listeners: Iterable[Listener] = ()) -> None:
        self._spelling = decoder.spelling
        self._groups: dict[tuple[str, ...], dict[tuple[str, ...], list[Listener]]] = {}
        for listener in listeners:
            self.add(listener)

    def add(self, listener: Listener) -> None:
        where = {
            key: self._spelling(key, value) for key, value in sorted(listener.where.items()) if value != _ANY
        }
        self._groups.setdefault(tuple(where), {}).setdefault(tuple(where.values()), []).append(listener)

    def of(self, frame: Frame, found: Mapping[str, _Found]) -> Iterator[Listener]:
        for keys, by_values in self._groups.items():
            values = (frame.tags.get(key, found[key].value if key in found else None) for key in keys)
            yield from by_values.get(tuple(map(self._spelling, keys, map(spelled, values))), ())


class Gateway:
    """The channels, of any structures, that read one topic in one format."""

    def __init__(self, decoder: Decoder, listeners: Sequence[Listener]) -> None:
        self._decoder, self._listeners, self._everyone = decoder, listeners, _Audience(decoder, listeners)
        self._by_field: dict[str, _Audience] = {}
        for listener in listeners:
            self._by_field.setdefault(listener.field, _Audience(decoder)).add(listener)
        self._paths = {
            path for each in listeners for path in (each.field, each.time_field, *each.where) if path
        }
        self._branches = {
            path[: mark.start()] for path in self._paths for mark in re.finditer(r"[.\[]", path)
        }

    @property
    def structures(self) -> list[str]:
        return list(dict.fromkeys(listener.structure.name for listener in self._listeners))

    def read(self, topic: str, payload: bytes, received: int) -> list[Routed]:
        """Raises `InputError` if the message as a whole is unreadable."""
        frames: list[tuple[Frame, dict[str, _Found]]] = []
        for frame in self._decoder.decode(topic, payload, received):
            if len(frames) == MAX_RECORDS:
                raise InputError(f"a message holds at most {MAX_RECORDS} records. Send it in parts.")
            frames.append((frame, dict(self._walk(frame.fields, "", frame.time))))
        matches: dict[str, list[_Match]] = {}
        faults: dict[str, list[str]] = {}
        for frame, found in frames:
            if frame.fault:
                for name in self._concerned(frame, found):
                    faults.setdefault(name, []).append(frame.fault)
            for path in found:
                for listener in self._by_field[path].of(frame, found) if path in self._by_field else ():
                    matches.setdefault(listener.structure.name, []).append(_Match(listener, frame, found))
        routed = [
            (name, item)
            for name, own in matches.items()
            for item in _records(own, topic, received, faults.setdefault(name, []))
        ]
        if not matches and not faults:
            faults = self._missing(frames)
        return routed + [
            (name, refusal(topic, _joined(reasons), payload, received))
            for name, reasons in faults.items()
            if reasons
        ]

    def _walk(self, node: Any, prefix: str, time: object) -> Iterator[tuple[str, _Found]]:
        """The wanted paths under a node. Keys may hold dots, so paths are built up rather than split."""
        children: Iterable[tuple[str, Any]] = ()
        unit, start = None, f"{prefix}." if prefix else ""
        if isinstance(node, Mapping):
            time = _time_in(node) if time is None and self._decoder.times_in_fields else time
            unit = stated_unit(node)
            children = ((start + key, child) for key, child in node.items())
        elif isinstance(node, list):
            children = (
                (path, child)
                for index, child in enumerate(node[:MAX_RECORDS])
                for path in (f"{prefix}[{index}]", f"{prefix}.{index}")
            )
        for path, child in children:
            if path in self._paths:
                rate = None
                if is_block(child) and isinstance(node, Mapping):
                    rate = stated_rate(node, [key for key in node if start + key in self._by_field])
                if isinstance(child, Mapping) and "value" in child:
                    own_time, rate = _time_in(child) if time is None else time, stated_rate(child) or rate
                    yield path, _Found(child["value"], own_time, stated_unit(child), unit, rate)
                elif path in (f"{start}value", f"{start}values"):
                    yield path, _Found(child, time, unit, None, rate)
                else:
                    yield path, _Found(child, time, None, None if unit and "value" in node else unit, rate)
            if path in self._branches:
                yield from self._walk(child, path, time)

    def _concerned(self, frame: Frame, found: Mapping[str, _Found]) -> Iterable[str]:
        """A broken part that does not say whose it is may be anyone's."""
        if not frame.tags:
            return self.structures
        return dict.fromkeys(listener.structure.name for listener in self._everyone.of(frame, found))

    def _missing(self, frames: Sequence[tuple[Frame, Mapping[str, _Found]]]) -> dict[str, list[str]]:
        """For a message that gave nobody anything: what those it was meant for were looking for."""
        wanted: dict[str, str] = {}
        names: dict[str, None] = {}
        for frame, found in frames[:200]:
            for listener in self._everyone.of(frame, found):
                wanted.setdefault(listener.structure.name, listener.field)
            names |= dict.fromkeys(path[:80] for path in islice(_leaves(frame.fields, "", 5), 30))
        offered = list(names)[:30]
        hints = {field: suggest(field, offered) for field in set(wanted.values())}
        return {
            name: [
                f"it has no field '{field}'. {hints[field]} Set the channel's `field`, or its `where` if "
                "such messages are not meant for it."
            ]
            for name, field in wanted.items()
        }


def _time_in(node: Mapping[str, Any]) -> object:
    """In any case, except that TS and Ts are temperatures."""
    given = {key if len(key) == 2 else key.lower(): each for key, each in node.items() if each is not None}
    return next((given[key] for key in TIME_KEYS if key in given), None)


def refusal(source: str, reason: str, payload: bytes, received: int) -> Item:
    text = payload[:LONGEST_PAYLOAD].decode(errors="backslashreplace")
    return rejection(source, reason, text, received), False


def _records(matches: Sequence[_Match], topic: str, received: int, faults: list[str]) -> list[Item]:
    """One record for each time, unless a channel is read twice at that time."""
    structure, mixed = matches[0].listener.structure, _mixed(matches)
    faults += mixed.values()
    parts: dict[tuple[int, str], tuple[dict[str, Any], dict[str, Any], bool]] = {}
    for match in matches:
        if match.listener.channel in mixed:
            continue
        try:
            head, reading = _head(match), _reading(match)
        except InputError as error:
            faults.append(f"{match.listener.channel}: {error}")
            continue
        relative = match.frame.relative and match.listener.time_field is None
        part = parts.setdefault((id(match.frame), repr(head)), (head, {}, relative))
        part[1][match.listener.channel] = reading
    entries: list[tuple[dict[str, Any], bool]] = []
    latest: dict[str, dict[str, Any]] = {}
    for (_, moment), (head, readings, relative) in parts.items():
        if moment in latest and latest[moment].keys().isdisjoint(readings):
            latest[moment] |= readings
        else:
            latest[moment] = head | readings
            entries.append((latest[moment], relative))
    return [
        (item, timed and not relative)
        for entry, relative in entries
        for item, timed in records_from(entry, structure, topic, received)
    ]


def _head(match: _Match) -> dict[str, Any]:
    """The keys of a record other than its readings."""
    listener, frame, found = match
    keys = ("id", "note", "age") if listener.plain else ("id",)
    head = {key: frame.fields[key] for key in keys if key in frame.fields}
    path = listener.time_field
    if path is None:
        time = found[listener.field].time
    elif not path:
        return head
    elif path not in found or (time := found[path].value) is None:
        raise InputError(f"the message has no '{path}', which is the channel's time_field.")
    if isinstance(time, int | float) and abs(time) < SMALLEST_EPOCH:
        raise InputError(f'{time} is the time of a clock that is not set. time_field = "" takes the arrival.')
    return head if time is None else head | {"time": time}


def _reading(match: _Match) -> dict[str, Any]:
    listener, frame, found = match
    channel = listener.structure.channels[listener.channel]
    if frame.rate and channel.rate and not math.isclose(frame.rate, channel.rate, rel_tol=1e-6):
        raise InputError(
            f"the samples come at {frame.rate:.9g} Hz, but the channel's rate is {channel.rate:.9g}."
        )
    value, _, unit, nearby, rate = found[listener.field]
    nearby = nearby or stated_unit(frame.tags)
    if not unit and nearby and measures_alike(nearby, channel.unit):
        unit = nearby
    reading = {"value": value, "unit": frame.units.get(listener.field, unit)}
    return reading | {"rate": rate} if rate else reading


def _mixed(matches: Sequence[_Match]) -> dict[str, str]:
    """By channel, why its readings are refused: they come from several sensors, and would pass for one."""
    first: dict[str, Mapping[str, Any]] = {}
    mixed: dict[str, str] = {}
    for listener, frame, _ in matches:
        tags = first.setdefault(listener.channel, frame.tags)
        if tags == frame.tags or listener.channel in mixed:
            continue
        for key in sorted({*tags, *frame.tags} - {*listener.where}):
            if tags.get(key) != frame.tags.get(key):
                mixed[listener.channel] = (
                    f"{listener.channel}: the message has '{listener.field}' for both {key:.60} = "
                    f"{tags.get(key)!r:.60} and {frame.tags.get(key)!r:.60}. Choose one with the channel's "
                    f'`where`, or all with "{_ANY}".'
                )
    return mixed


def _leaves(node: Mapping[str, Any], prefix: str, depth: int) -> Iterator[str]:
    for key, child in node.items():
        if isinstance(child, Mapping) and depth:
            yield from _leaves(child, f"{prefix}{key}.", depth - 1)
        else:
            yield prefix + key


def _joined(reasons: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(reasons))
    return " ".join(distinct[:5]) + (f" And {len(distinct) - 5} more." if len(distinct) > 5 else "")
