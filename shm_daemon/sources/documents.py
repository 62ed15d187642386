"""Records from, and to, the daemon's own JSON form."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin import Action, Record, Rejection, Value, format_time, parse_time
from shm_daemon.plugin.records import RESERVED_KEYS, USER_ACTIONS, parse_bound, parse_number

Item = tuple[Record | Rejection, bool]
"""With whether it brought its own time."""

_LARGEST = 1e300


def records_from(
    document: Any, structure: Structure, source: str, received: int | None, channel: str | None = None
) -> list[Item]:
    """A record or a list of them. With `channel`, the forms of that channel's own topic.

    A bad value is rejected on its own, and the rest of its record still counts.
    """
    items: list[Item] = []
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
            record = _record(entry, structure, channel, time, received, problems)
            if record.values or not problems:
                items.append((record, timed))
        except InputError as error:
            problems.append(str(error))
        if problems:
            payload = json.dumps(entry, default=str)
            items.append((Rejection(source, " ".join(problems), payload, time if timed else received), timed))
    return items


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
        if key not in structure.channels and str(key).lower() in (
            "time",
            "timestamp",
            "ts",
            "date",
            "datetime",
        ):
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
) -> Record:
    identity, note = _text(entry.get("id")), _text(entry.get("note"))
    if entry.get("action") is not None:
        return Record(time, {}, _action(entry, channel), identity, note, received)
    if channel is None:
        given = {key: entry[key] for key in sorted(entry) if key not in RESERVED_KEYS}
    elif key := next((key for key in ("value", "values", channel) if key in entry), None):
        given = {channel: entry[key]}
    else:
        raise InputError(f"a message for {channel} needs a 'value', or 'values' for a block.")
    values = {}
    for name, value in given.items():
        unit = entry.get("unit") if channel else None
        if isinstance(value, Mapping) and "value" in value:
            value, unit = value["value"], value.get("unit")
        try:
            if value is not None:
                values[name] = channel_value(structure, name, value, _text(unit))
        except InputError as error:
            problems.append(f"{name}: {error}")
    if given and not values and not problems:
        raise InputError("it holds no reading: every value is null.")
    return Record(time, values, None, identity, note, received)


def _action(entry: Mapping[str, Any], channel: str | None) -> Action:
    kind, value = str(entry["action"]), entry.get("value")
    if kind not in USER_ACTIONS:
        raise InputError(f"there is no action {kind!r:.60}. {suggest(kind[:60], USER_ACTIONS)}")
    if extra := sorted(set(entry) - RESERVED_KEYS - {"value"}):
        raise InputError(
            f"an action takes a target and a value, not {extra[0]!r:.60}. Send readings separately."
        )
    return Action(kind, _text(entry.get("target", channel)), None if value is None else _number(value))


def channel_value(structure: Structure, name: str, value: Any, unit: str | None = None) -> Value:
    """A raw reading in the channel's unit. `unit` is the one that the message states."""
    channel = structure.channels.get(name)
    if channel is None:
        raise InputError(f"there is no such channel. {suggest(name[:60], structure.channels)}")
    factor, offset = channel.scale, channel.offset
    if unit and channel.unit and not channel.calibrated:
        factor, offset = conversion(unit, channel.unit)
    if isinstance(value, list | np.ndarray):
        if channel.rate is None:
            raise InputError(f"a block needs a rate. Set channels.{name}.rate.")
        block = _block(value)
        block = np.where(np.isin(block, channel.missing), np.nan, block) if channel.missing else block
        if np.isnan(block).all():
            raise InputError("the block holds no reading.")
        return block * factor + offset
    if isinstance(value, str) and (bound := parse_bound(value)):
        if (factor, offset) == (1, 0):
            return value.strip()
        return f"{'<' if bound[1] * factor < 0 else '>'}{bound[0] * factor + offset:.12g}"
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
            side = "<" if bound[1] * channel.scale < 0 else ">"
            document[name] = f"{side}{(bound[0] - channel.offset) / channel.scale:.12g}"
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
