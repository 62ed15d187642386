"""Journal entries as bytes: a JSON document, and after a zero byte any blocks as little-endian doubles."""

import json
from dataclasses import asdict, astuple, dataclass, field, replace
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from shm_daemon.config.structure import Structure, parse_structure
from shm_daemon.plugin import Action, Record, Rejection
from shm_daemon.plugin.files import Files

_encode = json.JSONEncoder(separators=(",", ":")).encode


@dataclass(frozen=True)
class Configuration:
    """The structure file that applies from here on."""

    text: str
    seed: int
    files: dict[str, str] = field(default_factory=dict, repr=False)
    """Those that it names, packed. Any that are lacking, as in the first release, come from the disk."""

    @classmethod
    def of(cls, structure: Structure, seed: int) -> "Configuration":
        return cls(structure.text, seed, structure.files.pack())

    def parse(self, path: Path, name: str | None = None) -> Structure:
        return parse_structure(self.text, path, name=name, files=Files(self.files))

    def describes(self, structure: Structure) -> bool:
        return self.text == structure.text and Files(self.files).digest() in ("", structure.files.digest())


Entry: TypeAlias = Record | Rejection | Configuration


def encode(entry: Entry) -> bytes:
    """A record's times are left out: they are columns, and its arrival is no part of its identity."""
    if not isinstance(entry, Record):
        return _encode(
            {"rejection" if isinstance(entry, Rejection) else "configuration": asdict(entry)}
        ).encode()
    values: dict[str, Any] = {}
    blocks = [b"\0"]
    for channel, value in entry.values.items():
        if isinstance(value, np.ndarray):
            values[channel] = [len(value)]
            blocks.append(value.astype("<f8", copy=False).tobytes())
        else:
            values[channel] = value
    document: dict[str, Any] = {"values": values}
    if entry.action:
        document["action"] = astuple(entry.action)
    if entry.id is not None:
        document["id"] = entry.id
    if entry.note is not None:
        document["note"] = entry.note
    if entry.author is not None:
        document["author"] = entry.author
    return _encode(document).encode() + b"".join(blocks)


def decode(time: int, received: int, body: bytes) -> Entry:
    start = body.find(b"\0") + 1
    document = json.loads(body[: start - 1] if start else body)
    if "rejection" in document:
        return Rejection(**document["rejection"])
    if "configuration" in document:
        return Configuration(**document["configuration"])
    values = document["values"]
    for channel, value in values.items():
        if isinstance(value, list):
            values[channel] = np.frombuffer(body, "<f8", value[0], start).astype(float)
            start += 8 * value[0]
    action = Action(*document["action"]) if "action" in document else None
    note, author = document.get("note"), document.get("author")
    return Record(time, values, action, document.get("id"), note, received, author)


def is_raw(entry: Entry) -> bool:
    """Whether it holds blocks and nothing else."""
    values = entry.values.values() if isinstance(entry, Record) and entry.note is None else ()
    return bool(values) and all(isinstance(value, np.ndarray) for value in values)


def finding(entry: Entry, body: bytes) -> bytes:
    """What tells records apart. One finding counts once, whoever sends it, and with whatever note."""
    if isinstance(entry, Record) and (entry.author is not None or entry.note is not None):
        return encode(replace(entry, author=None, note=None))
    return body


def identity(content: bytes, occurrence: int) -> bytes:
    """`occurrence` counts equal records before this one in its own message, which are not repeats."""
    return blake2b(content, digest_size=12, salt=occurrence.to_bytes(8, "little")).digest()
