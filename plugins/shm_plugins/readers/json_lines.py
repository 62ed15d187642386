"""Each object is a row, and each key a column. Nested keys are joined by dots."""

import json
from collections.abc import Collection, Iterator, Sequence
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
from shm_plugins.readers.lines import decode_head, lines

_MAX_DOCUMENT = 64 << 20
_MAX_DEPTH = 8


def _flat(entry: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    row = {}
    for key, value in entry.items():
        if isinstance(value, dict) and "value" in value and depth < _MAX_DEPTH:
            rest = dict(value)
            row[prefix + key] = rest.pop("value")
            row |= _flat(rest, f"{prefix}{key}.", depth + 1)
        elif isinstance(value, dict) and depth < _MAX_DEPTH:
            row |= _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            row[prefix + key] = value
    return row


def _documents(source: Source) -> Iterator[tuple[int, Any]]:
    """Each line's value; or, for one document spread over the lines, each of its entries."""
    texts = lines(source, _MAX_DOCUMENT)
    numbered = ((number, text.strip()) for number, text in enumerate(texts, 1) if text.strip())
    head = list(islice(numbered, 1))
    if head and (head[0][1] == "{" or (head[0][1].startswith("[") and not head[0][1].endswith("]"))):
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
        yield from enumerate(document if isinstance(document, list) else [document], 1)
        return
    for number, text in chain(head, numbered):
        try:
            yield number, json.loads(text.removesuffix(","))
        except (ValueError, RecursionError):
            yield number, Fault(number, "the line is not valid JSON.", text)


def _rows(source: Source) -> Iterator[tuple[int, dict[str, Any]] | Fault]:
    for number, document in _documents(source):
        for entry in document if isinstance(document, list) else [document]:
            if isinstance(entry, dict):
                yield number, _flat(entry)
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
    """JSON Lines, or a JSON list of objects; a list of numbers is a block of samples."""

    suffixes = (".jsonl", ".ndjson", ".json")

    def recognises(self, head: bytes) -> bool:
        return "".join(decode_head(head).split()).startswith(('{"', '[{"'))

    def tables(self, source: Source) -> Iterator[Table]:
        # An inspection's key may appear once in a million lines, so all of them are looked at.
        found: dict[str, Any] = {}
        for item in _rows(source):
            if not isinstance(item, Fault):
                found |= item[1]
            if len(found) > MAX_COLUMNS:
                raise InputError(f"it has more than {MAX_COLUMNS:,} different keys.")
        if not found:
            raise InputError("no line holds a JSON object.")
        keys = list(found)

        def read(wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
            names = [keys[position] for position in wanted]

            def blocks_in(item: tuple[int, dict[str, Any]] | Fault) -> list[str]:
                if isinstance(item, Fault) or list not in map(type, item[1].values()):
                    return []
                return [name for name in names if _is_block(item[1].get(name))]

            for blocks, items in groupby(_rows(source), blocks_in):
                while part := list(islice(items, 16 if blocks else 2048)):
                    rows = [item for item in part if not isinstance(item, Fault)]
                    cells = []
                    for name in names:
                        values = [row.get(name) for _, row in rows]
                        cells.append(
                            pa.array(values, pa.list_(pa.float64())) if name in blocks else as_array(values)
                        )
                    faults = [item for item in part if isinstance(item, Fault)]
                    yield Batch(cells, np.array([number for number, _ in rows], np.int64), faults)

        yield Table([Column(title, aliases=(f"{title}.value",)) for title in map(as_text, keys)], read)
