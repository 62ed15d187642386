"""Data set 58 holds one function; those that are time histories with the same axis make a table."""

import mmap
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Axis, Column, Reader, Source, Table, array_table, check_fits, require

_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_TIME_RESPONSE, _GENERAL, _TIME = 1, 0, 17
_REAL = (2, 4)


def _given(text: str) -> str | None:
    return None if text.strip().upper() in ("", "NONE") else text.strip()


def _respelled(unit: str, source: Source) -> str:
    """pyuff reads only UTF-8, and Windows programs write m/s² in their code page."""
    if "\ufffd" not in unit:
        return unit
    pattern = rb"[\x80-\xff]".join(re.escape(part.encode()) for part in unit.strip().split("\ufffd"))
    with source.path().open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found = set(re.findall(b" (" + pattern + rb")\s", data))
    return found.pop().decode(source.encoding or "cp1252", errors="replace") if len(found) == 1 else unit


def _names(entry: dict[str, Any]) -> list[str]:
    """Programs differ in where they put a channel's name."""
    direction = entry["rsp_dir"]
    point = f"{entry['rsp_node']}{'-' if direction < 0 else '+'}{_DIRECTIONS[abs(direction) % 7]}"
    names = [
        entry["rsp_ent_name"],
        entry["ordinate_axis_lab"],
        entry["id1"],
        point if entry["rsp_node"] else "",
    ]
    return list(dict.fromkeys(filter(None, map(_given, names))))


def _created(entry: dict[str, Any]) -> datetime | None:
    try:
        return datetime.strptime(entry["id3"].strip(), "%d-%b-%y %H:%M:%S")
    except ValueError:
        return None


def _load(file: Any, parts: list[tuple[int, str]], length: int, wanted: Sequence[int]) -> Iterator[list[Any]]:
    arrays = [file.read_sets(parts[position][0])[parts[position][1]] for position in wanted]
    if any(len(array) < length for array in arrays):
        raise InputError(f"a data set has fewer than the {length:,} samples that it states.")
    yield arrays


class Uff(Reader):
    """Time histories in universal files (data sets 58 and 58b)."""

    suffixes = (".uff", ".unv", ".uf")

    def recognises(self, head: bytes) -> bool:
        return re.match(rb" {4}-1 *\r?\n +(58b?|15|18|82|151|164|1858|2411)\s", head) is not None

    def tables(self, source: Source) -> Iterator[Table]:
        check_fits(source.path().stat().st_size)
        with source.path().open("rb") as stream:
            stream.seek(max(0, source.path().stat().st_size - 200))
            # pyuff would leave out the last data set without a word.
            if not re.search(rb" -1(\Z| *[\r\n]\s*\Z)", stream.read()):
                raise InputError(
                    "it is cut short, or in UTF-16: it must end with -1 and a line end, in plain text."
                )
        file = require("pyuff").UFF(str(source.path()))
        sets = [number for number, kind in enumerate(file.get_set_types()) if kind == 58]
        entries = {
            number: entry
            for number in sets
            if (entry := file.read_sets(number, header_only=True))["ord_data_type"] in _REAL
            and (
                entry["func_type"] == _TIME_RESPONSE
                or (entry["func_type"], entry["abscissa_spec_data_type"]) == (_GENERAL, _TIME)
            )
        }
        if not entries:
            raise InputError("it has no complete time history (data set 58 with function type 1).")
        uses = Counter(name for entry in entries.values() for name in _names(entry))
        alike = defaultdict(list)
        for number, entry in entries.items():
            axis = None
            if entry["abscissa_spacing"]:
                unit = 1e-3 if entry["abscissa_axis_units_lab"].strip() == "ms" else 1.0
                axis = Axis(1 / (entry["abscissa_inc"] * unit), offset=entry["abscissa_min"] * unit)
            title, *aliases = [name for name in _names(entry) if uses[name] == 1] or [f"set {number + 1}"]
            column = Column(
                title, _given(_respelled(entry["ordinate_axis_units_lab"], source)), tuple(aliases)
            )
            alike[entry["num_pts"], axis, None if axis else number].append((number, column))
        for (length, axis, _), members in alike.items():
            parts, columns = [(number, "data") for number, _ in members], [column for _, column in members]
            first = entries[parts[0][0]]
            if axis is None:
                parts.append((parts[0][0], "x"))
                columns.append(Column("time", _given(first["abscissa_axis_units_lab"]) or "s"))
            table = array_table(columns, length, partial(_load, file, parts, length), axis)
            yield replace(table, origin=_created(first))
