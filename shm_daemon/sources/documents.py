"""Records from, and to, the daemon's own JSON form."""

import json
import math
import re
from collections.abc import Container, Mapping
from hashlib import blake2b
from typing import Any

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin import Action, Record, Rejection, Value, format_time, parse_time
from shm_daemon.plugin.records import RESERVED_KEYS, USER_ACTIONS, parse_bound, parse_number
from shm_daemon.sources.calibration import (
    UNIT_NAMES,
    measures_alike,
    rate_fault,
    scaled_bound,
    to_channel,
    without_sentinels,
)

Item = tuple[Record | Rejection, bool]
"""With whether it brought its own time."""

TIME_KEYS = ("time", "timestamp", "ts", "datetime", "date")
"""The daemon's own form takes only the first."""

LONGEST_PAYLOAD = 10_000
"""Characters of it that a rejection keeps."""
_LONGEST_NOTE, _LONGEST_TEXT, _LONGEST_REASON = 4000, 500, 2000
_MOST_NAMED, _MOST_HINTS = 5, 20
"""Unknown keys named for one record, and rejections in one message that get a hint, which is slow to find."""
_LARGEST = 1e300
_RATE_KEYS = ("rate", "fs", "Fs", "sample_rate", "sampling_rate", "samplerate", "sampleRate", "samplingRate")
_HERTZ = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]*)?)\s*(?:(k?)hz)?\s*", re.IGNORECASE)


def records_from(
    document: Any, structure: Structure, source: str, received: int | None, channel: str | None = None
) -> list[Item]:
    """A record or a list of them. With `channel`, the forms of that channel's own topic.

    A bad value is rejected on its own, and the rest of its record still counts.
    """
    items: list[Item] = []
    hints = _MOST_HINTS
    is_sampled = channel is not None and structure.channels[channel].rate
    if is_sampled and isinstance(document, list) and dict not in map(type, document):
        document = {"values": document}
    for entry in document if isinstance(document, list) and document else [document]:
        time, timed, problems = None, False, list[str]()
        try:
            if not isinstance(entry, Mapping):
                if channel is None:
                    raise InputError(
                        'a record is an object like {"time": "2026-03-01T12:00:00Z", "f1": 3.1}.'
                    )
                entry = {"value": entry}
            time, timed = _time(entry, structure, received)
            record = _record(entry, structure, channel, time, received, problems, hints > 0)
            if record.values or record.action or not problems:
                items.append((record, timed))
        except InputError as error:
            problems.append(str(error))
        if problems:
            payload = json.dumps(entry, default=str)
            items.append((rejection(source, " ".join(problems), payload, time if timed else received), timed))
            hints -= 1
    return items


def rejection(source: str, reason: str, payload: str, time: int | None) -> Rejection:
    """Of a size that can be kept, whatever was sent."""
    return Rejection(source[:_LONGEST_TEXT], reason[:_LONGEST_REASON], payload[:LONGEST_PAYLOAD], time)


def _time(entry: Mapping[str, Any], structure: Structure, received: int | None) -> tuple[int, bool]:
    if "time" in entry:
        return parse_time(entry["time"], structure.context.timezone), True
    if "age" in entry:
        if not abs(age := _number(entry["age"])) < 5000:
            raise InputError(f"{age:g} is not an age in years.")
        return structure.context.time(age), True
    if received is None:
        raise InputError("a record needs a time or an age.")
    for key in entry:
        if key not in structure.channels and str(key).lower() in TIME_KEYS:
            raise InputError(
                f"'{key}' is not read as the time, and the time of arrival may be wrong. Call it 'time'."
            )
    return received, False


def _record(
    entry: Mapping[str, Any],
    structure: Structure,
    channel: str | None,
    time: int,
    received: int | None,
    problems: list[str],
    hinting: bool,
) -> Record:
    identity, note = _text(entry.get("id")), _text(entry.get("note"))
    if identity and len(identity) > _LONGEST_TEXT:
        identity = blake2b(identity.encode()).hexdigest()  # it only has to tell records apart
    if note and len(note) > _LONGEST_NOTE:
        note = note[:_LONGEST_NOTE]
        problems.append(f"note: only its first {_LONGEST_NOTE} characters are kept.")
    if entry.get("action") is not None:
        return Record(time, {}, _action(entry, channel), identity, note, received)
    if channel is None:
        given = {key: entry[key] for key in sorted(entry) if key not in RESERVED_KEYS}
        for old, new in structure.renamed_channels.items():
            if old in given and new not in given:
                given[new] = given.pop(old)
    elif key := next(
        (key for key in ("value", "values", channel, *structure.channels[channel].formerly) if key in entry),
        None,
    ):
        given = {channel: entry[key]}
    else:
        raise InputError(f"a message for {channel} needs a 'value', or 'values' for a block.")
    values, shared, sharing = {}, stated_unit(entry), set(given) if channel else set()
    if shared and not channel:
        known = given.keys() & structure.channels
        if sharing := {name for name in known if measures_alike(shared, structure.channels[name].unit)}:
            given = {key: value for key, value in given.items() if key in known or key not in UNIT_NAMES}
    shared_rate = None
    if any(map(is_block, given.values())):
        taken: Container[str] = (channel,) if channel else structure.channels
        if (shared_rate := stated_rate(entry, taken)) is not None:
            given = {key: value for key, value in given.items() if key in taken or key not in _RATE_KEYS}
    unknown = []
    for name, value in given.items():
        unit, rate = shared if name in sharing else None, shared_rate
        if isinstance(value, Mapping) and "value" in value:
            value, unit, rate = value["value"], stated_unit(value) or unit, stated_rate(value) or rate
        try:
            if value is not None and name in structure.channels:
                values[name] = _value(structure, name, value, unit, rate)
            elif value is not None:
                unknown.append(name)
        except InputError as error:
            problems.append(f"{name}: {error}")
    if unknown:
        problems += _no_such_channels(unknown, structure, hinting)
    if given and not values and not problems:
        raise InputError("it holds no reading: every value is null.")
    return Record(time, values, None, identity, note, received)


def _no_such_channels(names: list[str], structure: Structure, hinting: bool) -> list[str]:
    reasons = [
        f"{name:.70}: there is no such channel. {suggest(name[:60], structure.channels) if hinting else ''}"
        for name in names[:_MOST_NAMED]
    ]
    more = len(names) - _MOST_NAMED
    return [*reasons, f"And {more} more unknown keys."] if more > 0 else reasons


def stated_unit(node: Mapping[str, Any]) -> str | None:
    for key in UNIT_NAMES:
        if key in node:
            return (unit := _text(node[key])) and unit[:_LONGEST_TEXT]
    return None


def names_no_source(document: Any) -> bool:
    """Whether it has only the keys of a channel's own topic, and so nothing that a `where` asks about."""
    own = {*RESERVED_KEYS, *UNIT_NAMES, *_RATE_KEYS, "value", "values"}
    entries = document if isinstance(document, list) else [document]
    return all(not isinstance(entry, Mapping) or entry.keys() <= own for entry in entries)


def is_block(value: Any) -> bool:
    """Also as the `value` of an object."""
    return isinstance(value.get("value") if isinstance(value, dict) else value, list | np.ndarray)


def stated_rate(node: Mapping[str, Any], taken: Container[str] = ()) -> float | None:
    """Samples a second, for a block in this object. Keys that are `taken` hold readings."""
    for key in _RATE_KEYS:
        if key in node and key not in taken and (written := _HERTZ.fullmatch(str(node[key]))):
            return float(written[1]) * (1000 if written[2] else 1)
    return None


def _action(entry: Mapping[str, Any], channel: str | None) -> Action:
    kind, value = str(entry["action"]), entry.get("value")
    if kind not in USER_ACTIONS:
        raise InputError(f"there is no action {kind!r:.60}. {suggest(kind[:60], USER_ACTIONS)}")
    if extra := sorted(set(entry) - RESERVED_KEYS - {"value"}):
        raise InputError(
            f"an action takes a target and a value, not {extra[0]!r:.60}. Send readings separately."
        )
    if len((target := _text(entry.get("target", channel))) or "") > _LONGEST_TEXT:
        raise InputError(f"a target has at most {_LONGEST_TEXT} characters.")
    return Action(kind, target, None if value is None else _number(value))


def _value(structure: Structure, name: str, value: Any, unit: str | None, rate: float | None) -> Value:
    """A raw reading in the channel's unit. `unit` and `rate` are those that the message states."""
    channel = structure.channels[name]
    if isinstance(value, str) and len(value) > _LONGEST_TEXT:
        raise InputError(f"a reading has at most {_LONGEST_TEXT} characters.")
    factor, offset = to_channel(channel, unit)
    if isinstance(value, list | np.ndarray):
        if channel.rate is None:
            raise InputError(f"a block needs a rate. Set channels.{name}.rate.")
        if fault := rate_fault(rate, channel.rate):
            raise InputError(f"{fault} Correct the sender, or channels.{name}.rate.")
        block = without_sentinels(channel, _block(value))
        if np.isnan(block).all():
            raise InputError("the block holds no reading.")
        return block * factor + offset
    if isinstance(value, str) and (bound := parse_bound(value)):
        if (factor, offset) == (1, 0):
            return value.strip()
        return scaled_bound(value.strip()[0], bound[0], factor, offset)
    try:
        number = _number(value)
    except InputError:
        if name in structure.text_channels and isinstance(value, str | bool) and str(value).strip():
            return (_text(value) or "").strip()
        raise
    if number in channel.missing:
        raise InputError(f"{number:g} is declared to mean a missing reading.")
    return _number(number * factor + offset)


def _number(value: Any) -> float:
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, float | int | np.integer | np.floating) and not isinstance(value, bool):
        if -_LARGEST < value < _LARGEST:
            return float(value)
        raise InputError("the value is not a finite number.")
    raise InputError(f"{value!r:.60} is not a number.")


def _block(samples: Any) -> Any:
    if isinstance(samples, list) and not set(map(type, samples)) <= {float, int, type(None)}:
        raise InputError("a block holds only numbers, and null for a missing sample.")
    try:
        block = np.array(samples, dtype=float)
    except (OverflowError, TypeError, ValueError):
        block = np.array([math.inf])
    if block.ndim != 1 or (np.abs(block) >= _LARGEST).any():
        raise InputError("a block is one row of finite numbers.")
    return block


def _text(value: Any) -> str | None:
    """As valid Unicode, which JSON's escapes do not promise."""
    if value is None:
        return None
    return (
        (value if isinstance(value, str) else json.dumps(value, default=str))
        .encode(errors="replace")
        .decode()
    )


def to_document(record: Record, structure: Structure) -> dict[str, Any]:
    """The message that gives this record, when sent to the structure's topic."""
    document: dict[str, Any] = {"time": format_time(record.time)}
    for name, value in record.values.items():
        channel = structure.channels[name]
        if not isinstance(value, str):
            raw = (value - channel.offset) / channel.scale
            document[name] = np.where(np.isnan(raw), np.array(None), raw).tolist()
        elif bound := parse_bound(value):
            inverse = 1 / channel.scale, -channel.offset / channel.scale
            document[name] = scaled_bound(value.strip()[0], bound[0], *inverse)
        else:
            document[name] = value
    if record.action:
        document |= {
            "action": record.action.kind,
            "target": record.action.target,
            "value": record.action.value,
        }
    return {
        key: value
        for key, value in (document | {"id": record.id, "note": record.note}).items()
        if value is not None
    }
