"""Each object is a row, and each key a column. Nested keys are joined by dots."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import (
    MAX_COLUMNS,
    Batch,
    Column,
    Fault,
    Reader,
    Source,
    Table,
    as_array,
    as_text,
)
from shm_plugins.readers.json_tables import Found, flat, tables_in
from shm_plugins.readers.lines import decode_head, lines

_MAX_DOCUMENT = 64 << 20

_Item = tuple[int, dict[str, Any]] | Fault


def _is_open(line: str) -> bool:
    """Whether a first line leaves its document unfinished."""
    return line.endswith(("{", "[")) or (line.startswith("[") and not line.endswith("]"))


def _documents(source: Source) -> Iterator[tuple[int, Any]]:
    """Each line's value; or one document spread over the lines, with the number 0."""
    texts = lines(source, _MAX_DOCUMENT)
    numbered = ((number, text.strip()) for number, text in enumerate(texts, 1) if text.strip())
    head = list(islice(numbered, 1))
    if head and _is_open(head[0][1]):
        whole = bytearray(head[0][1].encode())
        for text in texts:
            whole += f"\n{text}".encode()
            if len(whole) > _MAX_DOCUMENT:
                raise InputError(
                    f"a JSON document can have {_MAX_DOCUMENT >> 20} MB. Write one object a line."
                )
        try:
            document = json.loads(whole)
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not valid JSON: {error}.") from None
        yield 0, document
        return
    for number, text in chain(head, numbered):
        try:
            yield number, json.loads(text.removesuffix(","))
        except (ValueError, RecursionError):
            yield number, Fault(number, "the line is not valid JSON.", text)


def _rows(source: Source) -> Iterator[_Item]:
    for line, document in _documents(source):
        for count, entry in enumerate(document if isinstance(document, list) else [document], 1):
            number = line or count
            if isinstance(entry, dict):
                yield number, flat(entry)
            elif isinstance(entry, Fault):
                yield entry
            else:
                yield Fault(number, "this is not an object of keys and values.", as_text(entry))


def _is_block(value: object) -> bool:
    return isinstance(value, list) and all(
        sample is None or type(sample) is float or (type(sample) is int and abs(sample) < 2**53)
        for sample in value
    )


class JsonLines(Reader):
    """JSON Lines, or a JSON document with lists of readings; a list of numbers is a block of samples."""

    suffixes = (".jsonl", ".ndjson", ".json")

    def recognises(self, head: bytes) -> bool:
        return "".join(decode_head(head).split()).startswith(('{"', '[{"'))

    def tables(self, source: Source) -> Iterator[Table]:
        documents = [document for _, document in islice(_documents(source), 2)]
        inner = tables_in(documents[0]) if len(documents) == 1 else {}
        if not inner or _are_records(documents[0], inner.values(), source):
            yield _table(partial(_rows, source))
            return
        for path, found in inner.items():
            if not any(found.rows):
                continue
            table = _table(partial(_inner_rows, source, path))
            # In {"gap": [{"time": 1, "value": 2}]} the list's name is that of its values.
            name = (path.rpartition(".")[2],) if path else ()
            columns = [
                Column(
                    column.title,
                    found.units.get(column.title),
                    (name if column.title.lower() in ("value", "column 2") else ()) + column.aliases,
                    describes=column.title in found.inherited,
                )
                for column in table.columns
            ]
            top = documents[0] if isinstance(documents[0], dict) else {}
            remarks = [f"{key}: {value}" for key, value in flat(top).items() if not isinstance(value, list)]
            yield replace(table, columns=columns, name=path, remarks=remarks)


def _are_records(document: Any, inner: Iterable[Found], source: Source) -> bool:
    """Whether the channels are in the outer objects, and not in the lists that those carry."""
    entries = document if isinstance(document, list) else [document]
    outer = (
        key
        for entry in entries[:100]
        if isinstance(entry, dict)
        for key, value in flat(entry).items()
        if isinstance(value, int | float) or _is_block(value)
    )
    own = (key for found in inner for key in found.rows[0] if key not in found.inherited)
    return any(map(source.wants, outer)) and not any(source.wants(key) for key in own)


def _inner_rows(source: Source, path: str) -> Iterable[_Item]:
    return enumerate(tables_in(next(_documents(source))[1])[path].rows, 1)


def _table(items: Callable[[], Iterable[_Item]]) -> Table:
    # An inspection's key may appear once in a million lines, so all of them are looked at.
    found: dict[str, Any] = {}
    for item in items():
        if not isinstance(item, Fault):
            found |= item[1]
        if len(found) > MAX_COLUMNS:
            raise InputError(f"it has more than {MAX_COLUMNS:,} different keys.")
    if not found:
        raise InputError("no line holds a JSON object.")
    keys = list(found)

    def read(wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
        names = [keys[position] for position in wanted]

        def blocks_in(item: _Item) -> list[str]:
            if isinstance(item, Fault) or list not in map(type, item[1].values()):
                return []
            return [name for name in names if _is_block(item[1].get(name))]

        for blocks, alike in groupby(items(), blocks_in):
            while part := list(islice(alike, 16 if blocks else 2048)):
                rows = [item for item in part if not isinstance(item, Fault)]
                cells = []
                for name in names:
                    values = [row.get(name) for _, row in rows]
                    cells.append(
                        pa.array(values, pa.list_(pa.float64())) if name in blocks else as_array(values)
                    )
                faults = [item for item in part if isinstance(item, Fault)]
                yield Batch(cells, np.array([number for number, _ in rows], np.int64), faults)

    return Table([Column(title, aliases=(f"{title}.value",)) for title in map(as_text, keys)], read)
