"""Finds the tables inside a JSON document, as portals and databases send them.

A table is a list of objects, a list of rows beside a list of titles, or an object of equally long lists.
Tables at one path, such as `series[*].data`, are one table; what stands around each tells its rows apart.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

_MAX_DEPTH = 8
_TITLES = ("columns", "fields", "headers", "header", "titles", "names")
_TIMES = ("time", "times", "timestamp", "timestamps", "date", "dates", "datetime", "t", "ts")

Row = dict[str, Any]


def flat(entry: Row, prefix: str = "", depth: int = 0) -> Row:
    """Nested keys are joined by dots."""
    row = {}
    for key, value in entry.items():
        if isinstance(value, dict) and "value" in value and depth < _MAX_DEPTH:
            rest = dict(value)
            row[prefix + key] = rest.pop("value")
            row |= flat(rest, f"{prefix}{key}.", depth + 1)
        elif isinstance(value, dict) and depth < _MAX_DEPTH:
            row |= flat(value, f"{prefix}{key}.", depth + 1)
        else:
            row[prefix + key] = value
    return row


@dataclass
class Found:
    rows: list[Row] = field(default_factory=list)
    inherited: dict[str, None] = field(default_factory=dict)
    """The keys that come from around the rows."""
    units: dict[str, str] = field(default_factory=dict)


def tables_in(document: Any) -> dict[str, Found]:
    """By path. There is none in a plain record, or a list of them."""
    found: dict[str, Found] = defaultdict(Found)
    for entry in document if isinstance(document, list) else [document]:
        if isinstance(entry, dict):
            for path, rows, around, units in _walk(entry, "", {}, isinstance(document, list), 0):
                table = found[path]
                for row in rows:
                    extra = {_free(key, row): value for key, value in around.items()}
                    table.inherited |= dict.fromkeys(extra)
                    table.rows.append(row | extra)
                table.units |= units
    carried = isinstance(document, list) and sum(len(each.rows) for each in found.values()) <= len(document)
    return {} if carried else found


def _free(key: str, row: Row) -> str:
    return f"parent.{key}" if key in row else key


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(each, kind) for each in value)


def _walk(
    entry: Row, path: str, around: Row, listed: bool, depth: int
) -> Iterator[tuple[str, list[Row], Row, dict[str, str]]]:
    """Each table's path, its rows, the keys around it and its stated units."""
    own = flat(entry) if listed else {key: entry[key] for key in entry if key.lower() in ("unit", "units")}
    around = around | {key: value for key, value in own.items() if not isinstance(value, list | dict)}
    if rows := _transposed(entry):
        yield path, rows, around, {}
    for key, value in entry.items() if depth < _MAX_DEPTH else ():
        inner = f"{path}.{key}" if path else key
        if isinstance(value, dict):
            units = entry.get(f"{key}_units")
            stated = (
                {name: unit for name, unit in units.items() if isinstance(unit, str)}
                if isinstance(units, dict)
                else {}
            )
            for place, rows, keys, others in _walk(value, inner, around, False, depth + 1):
                yield place, rows, keys, stated | others
        elif _is_list_of(value, dict):
            nested = [table for each in value for table in _walk(each, inner, around, True, depth + 1)]
            # A reading may carry a list of flags; a series carries many rows.
            if sum(len(table[1]) for table in nested) > len(value) or (nested and len(value) == 1):
                yield from nested
            else:
                yield inner, [flat(each) for each in value], around, {}
        elif _is_list_of(value, list) and all(len(row) == len(value[0]) > 1 for row in value):
            titles = _titles(entry, len(value[0]))
            yield inner, [dict(zip(titles, row, strict=True)) for row in value], around, {}


def _titles(entry: Row, width: int) -> list[str]:
    for key in _TITLES:
        if _is_list_of(titles := entry.get(key), str) and len(titles or ()) == width:
            return list(titles or ())
    return [f"column {number + 1}" for number in range(width)]


def _transposed(entry: Row) -> list[Row]:
    """The rows of an object that has a list of times, and other lists as long."""
    times = next((value for key, value in entry.items() if key.lower() in _TIMES), None)
    if not isinstance(times, list):
        return []
    columns = {
        key: value for key, value in entry.items() if isinstance(value, list) and len(value) == len(times)
    }
    return [flat(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
