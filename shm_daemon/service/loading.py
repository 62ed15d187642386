"""Loads a daemon's structure files. A bad edit leaves the last good file in force."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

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
from shm_daemon.plugin.registry import PluginError
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.shards import shard_of
from shm_daemon.sources.routing import Router
from shm_daemon.storage.entries import Configuration

logger = logging.getLogger(__name__)


@dataclass
class Loaded:
    structures: list[Structure] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    """By file, what is wrong with it."""


@dataclass(frozen=True)
class Earlier:
    """A structure file as it last ran."""

    configuration: Configuration
    expired: bool
    """Some of its raw samples are gone."""


def load_all(settings: DaemonSettings, earlier: Mapping[str, Earlier], starting: bool) -> Loaded:
    """`earlier` is by absolute path.

    When `starting`, a mistake in a new file stops the daemon. A structure whose plugin is broken comes back
    bare, so that its records are still journaled.
    """
    loaded = Loaded()
    for path in structure_paths(settings.structures):
        last = earlier.get(str(path.absolute()))
        try:
            loaded.structures.append(_checked(load_structure(path), last, settings.seed))
        except InputError as error:
            loaded.errors[str(path)] = str(error)
            if last is None and not _is_plugins(error):
                if starting:
                    raise
                continue
            text = last.configuration.text if last else read_structure(path)
            try:
                loaded.structures.append(_checked(parse_structure(text, path), None, None))
            except InputError:
                with suppress(InputError):
                    loaded.structures.append(parse_structure(text, path, bare=True))
    if loaded.errors and starting and all(structure.bare for structure in loaded.structures) and not earlier:
        raise InputError("\n".join(loaded.errors.values()))
    require_distinct(loaded.structures)
    for message in loaded.errors.values():
        logger.error("%s (If an earlier version of this file still loads, that stays in force.)", message)
    index, count = settings.shard
    loaded.structures = [each for each in loaded.structures if shard_of(each.name, count) == index]
    return loaded


def _checked(structure: Structure, last: Earlier | None, seed: int | None) -> Structure:
    monitor = Monitor(structure, seed)
    Router([structure])
    if last and last.expired and last.configuration != Configuration(structure.text, monitor.seed):
        old = Monitor(parse_structure(last.configuration.text, structure.path), last.configuration.seed)
        if old.structure.name == structure.name and (names := needing_raw(old, monitor)):
            raise InputError(
                f"{structure.path}: this edit would rebuild {', '.join(names)} from raw samples that have "
                "expired, and so forget what they showed. Undo it, or give the structure a new name."
            )
    return structure


def _is_plugins(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, PluginError) or _is_plugins(error.__context__))
