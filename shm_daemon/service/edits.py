"""What a change to the structure files would leave behind: a history, or an alert that is firing."""

import sqlite3
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow
from shm_daemon.service.folder import Memo
from shm_daemon.service.loading import Earlier, Loaded
from shm_daemon.storage.outbox import Outbox


class Consequence(NamedTuple):
    words: str
    heirs: Sequence[str] = ()
    """The structures that may have been meant to carry on a history that is left behind."""


def consequences(
    folder: Path, memo: Memo, stored: Mapping[str, Earlier], loaded: Loaded
) -> list[Consequence]:
    firing: dict[str, list[AlertRow]] = {}
    with suppress(InputError, sqlite3.DatabaseError), closing(Outbox(folder, writable=False)) as outbox:
        for alert in outbox.firing():
            firing.setdefault(alert.structure, []).append(alert.row)
    found = []
    claimed = {name for structure in loaded.structures for name in structure.names} | loaded.elsewhere
    newcomers = [each.name for each in loaded.structures if stored.keys().isdisjoint(each.names)]
    for name in dict.fromkeys(memo.names.values()) if memo.watched is None else memo.watched:
        if name in stored and name not in claimed:
            alerts = ", ".join(dict.fromkeys(row.name for row in firing.get(name, ())))
            though = f", though {alerts} is firing" if alerts else ""
            words = (
                f"{name} has no file any more, so it is no longer watched{though}. Its history is kept, but "
                f'not used. If it was renamed, give the new file formerly = ["{name}"].'
            )
            found.append(Consequence(words, newcomers))
    for structure in loaded.structures:
        for name in structure.names:
            if name in stored and not structure.bare and stored[name].configuration.text != structure.text:
                found += _of_edit(structure, stored[name].configuration.text, firing.get(name, []))
    return found


def _of_edit(structure: Structure, text: str, firing: Sequence[AlertRow]) -> Iterator[Consequence]:
    old, new = tomllib.loads(text), tomllib.loads(structure.text)
    gone = (
        old.get("channels", {}).keys() - structure.context.channels.keys() - structure.renamed_channels.keys()
    )
    heirs = [structure.name] if structure.channels.keys() - old.get("channels", {}).keys() else []
    for channel in sorted(gone):
        yield Consequence(
            f"{structure.name} loses its channel {channel}, so the readings of that no longer count. "
            f'If it was renamed, give the new channel formerly = ["{channel}"].',
            heirs,
        )
    for row in firing:
        if row.model is None and (trigger := old.get("triggers", {}).get(row.name)):
            if (edited := new.get("triggers", {}).get(row.name)) != trigger:
                fate = "is judged anew, which may end it" if edited else "its trigger is no longer watched"
                yield Consequence(f"{structure.name}: {row.name} is firing, and {fate}.")
            continue
        before, after = (table.get("models", {}).get(row.model, {}) for table in (old, new))
        if row.name not in before.get("limits", {}):
            continue
        model = structure.models.get(row.model or "")
        if not model or row.name not in model.limits or model.limits[row.name].alert_beta is None:
            yield Consequence(f"{structure.name}: {row.name} is firing, and its limit is no longer watched.")
        elif before != after or gone:
            yield Consequence(
                f"{structure.name}: {row.name} is firing, and is judged anew, which may end it."
            )
