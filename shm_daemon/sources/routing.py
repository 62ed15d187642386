"""From an MQTT topic and payload to the records of the structures that listen to it."""

import json
from collections.abc import Sequence
from typing import Any

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import Rejection
from shm_daemon.sources.documents import Item, records_from

Routed = tuple[str, Item]
"""With the structure's name."""


class Router:
    def __init__(self, structures: Sequence[Structure]) -> None:
        self._listeners: dict[str, list[tuple[Structure, str | None]]] = {}
        for structure in structures:
            self._listeners.setdefault(f"shm/{structure.name}", []).append((structure, None))
            for channel in structure.channels:
                self._listeners.setdefault(structure.topic(channel), []).append((structure, channel))

    def filters(self) -> list[str]:
        """What to subscribe to. No two overlap, since a broker may deliver once for each."""
        return sorted(self._listeners)

    def route(self, topic: str, payload: bytes, received: int, retained: bool = False) -> list[Routed]:
        """Never raises: what cannot be read comes back as a rejection. Empty if nobody listens."""
        routed: list[Routed] = []
        for structure, channel in self._listeners.get(topic, ()):
            items = decode(payload, structure, topic, received, channel)
            routed += [(structure.name, item) for item in items if item[1] or not retained]
        return routed


def decode(
    payload: bytes, structure: Structure, source: str, received: int, channel: str | None = None
) -> list[Item]:
    """A payload in the daemon's own JSON form."""
    try:
        return records_from(_document(payload, channel), structure, source, received, channel)
    except (InputError, RecursionError) as error:
        return [
            (
                Rejection(source, str(error), payload[:10_000].decode(errors="backslashreplace"), received),
                False,
            )
        ]


def _document(payload: bytes, channel: str | None) -> Any:
    try:
        text = payload.decode("utf-8-sig")
        return json.loads(text)
    except UnicodeDecodeError:
        raise InputError("the payload is not UTF-8 text.") from None
    except ValueError as error:
        if channel and not text.lstrip().startswith(("{", "[")):
            return text
        raise InputError(f"the payload is not valid JSON: {error}.") from None
