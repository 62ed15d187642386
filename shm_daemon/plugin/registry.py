"""Finds plugins through entry points, and imports each only when it is asked for."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from shm_daemon.errors import InputError, suggest

GROUPS = {
    "models": "model type",
    "features": "feature type",
    "errors": "error kind",
    "processes": "process",
    "readers": "file format",
    "decoders": "payload format",
    "sources": "source",
    "scenarios": "scenario",
}


class PluginError(InputError):
    """A plugin is installed but cannot be used."""


@cache
def installed(group: str) -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for entry in sorted(entry_points(group=f"shm_daemon.{group}"), key=lambda entry: entry.name):
        found.setdefault(entry.name, []).append(entry)
    return found


def load(group: str, name: str) -> Any:
    """The plugin's class."""
    entries = installed(group).get(name)
    if entries is None:
        raise InputError(f"there is no {GROUPS[group]} '{name}'. {suggest(name, installed(group))}")
    if len(targets := sorted({entry.value for entry in entries})) > 1:
        raise PluginError(f"the {GROUPS[group]} '{name}' is claimed by {' and '.join(targets)}. Remove one.")
    try:
        return entries[0].load()
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"the {GROUPS[group]} '{name}' ({targets[0]}) failed to import: {type(error).__name__}: {error}"
        ) from error
