"""Loads a daemon's structure files. A bad edit leaves the last good file in force."""

import logging
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from shm_daemon.config.structure import (
    Structure,
    load_structure,
    parse_structure,
    read_structure,
    require_distinct,
    structure_paths,
)
from shm_daemon.errors import InputError
from shm_daemon.monitor.monitor import Monitor
from shm_daemon.monitor.revision import needing_raw
from shm_daemon.plugin.files import Files
from shm_daemon.plugin.registry import PluginError
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.shards import shard_of
from shm_daemon.sources.routing import Router
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import FILE_NAME, Journal

logger = logging.getLogger(__name__)


@dataclass
class Loaded:
    structures: list[Structure] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    """By file, what is wrong with it."""
    elsewhere: set[str] = field(default_factory=set)
    """The names of other shards' structures."""


@dataclass(frozen=True)
class Earlier:
    """A structure file as it last ran."""

    configuration: Configuration
    expired: bool
    """Some of its raw samples are gone."""


def last_run(folder: Path) -> dict[str, Earlier]:
    """By name, every structure that the journal has."""
    if not (folder / FILE_NAME).exists():
        return {}
    with closing(Journal(folder)) as journal:
        return {
            name: Earlier(configuration, bool(journal.expired_through(name)))
            for name, configuration in journal.configurations().items()
        }


def load_all(
    settings: DaemonSettings, stored: Mapping[str, Earlier], names: Mapping[str, str], starting: bool
) -> Loaded:
    """`names` has the name that each file last gave, by absolute path.

    When `starting`, a mistake in a new file stops the daemon. A structure whose plugin is broken comes back
    bare, so that its records are still journaled.
    """
    loaded, earlier = Loaded(), {path: stored[name] for path, name in names.items() if name in stored}
    for path in structure_paths(settings.structures):
        last = earlier.get(str(path.absolute()))
        try:
            loaded.structures.append(_checked(load_structure(path), stored, settings.seed))
        except InputError as error:
            loaded.errors[str(path)] = str(error)
            if last is None and not _is_plugins(error):
                if starting:
                    raise
                continue
            text = last.configuration.text if last else read_structure(path)
            try:
                files = Files(last.configuration.files if last else None)
                loaded.structures.append(_checked(parse_structure(text, path, files=files), {}, None))
            except InputError:
                with suppress(InputError):
                    loaded.structures.append(parse_structure(text, path, bare=True))
    if loaded.errors and starting and all(structure.bare for structure in loaded.structures) and not earlier:
        raise InputError("\n".join(loaded.errors.values()))
    require_distinct(loaded.structures)
    for message in loaded.errors.values():
        logger.error("%s (If an earlier version of this file still loads, that stays in force.)", message)
    index, count = settings.shard
    # By its first name, so that a rename leaves a structure with its history.
    loaded.elsewhere = {each.name for each in loaded.structures if shard_of(each.names[0], count) != index}
    loaded.structures = [each for each in loaded.structures if each.name not in loaded.elsewhere]
    return loaded


def _checked(structure: Structure, stored: Mapping[str, Earlier], seed: int | None) -> Structure:
    monitor = Monitor(structure, seed)
    Router([structure])
    histories = [stored[name] for name in structure.names if name in stored]
    if not any(history.expired for history in histories):
        return structure
    if len(histories) > 1:
        raise InputError(
            f"{structure.path}: formerly: it has a history under more than one name, and those cannot be "
            "joined, since raw samples have expired. Go back to the one that you want to keep."
        )
    if (last := histories[0].configuration) != Configuration.of(structure, monitor.seed):
        old = Monitor(last.parse(structure.path, structure.name), last.seed)
        if names := needing_raw(old, monitor):
            raise InputError(
                f"{structure.path}: this edit would rebuild {', '.join(names)} from raw samples that have "
                "expired, and so forget what they showed. Undo it, or give the structure a new name."
            )
    return structure


def _is_plugins(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, PluginError) or _is_plugins(error.__context__))
