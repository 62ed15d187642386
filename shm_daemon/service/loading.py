"""Loads a daemon's structure files. A bad edit leaves the last good file in force."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

from shm_daemon.config.structure import (
    Structure,
    load_structure,
    parse_structure,
    require_distinct,
    structure_paths,
)
from shm_daemon.errors import InputError
from shm_daemon.fleet import shard_of
from shm_daemon.monitor.monitor import Monitor
from shm_daemon.plugin.registry import PluginError
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.sources.routing import Router

logger = logging.getLogger(__name__)


@dataclass
class Loaded:
    structures: list[Structure] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    """By file, what is wrong with it."""


def load_all(settings: DaemonSettings, last_good: Mapping[str, str], starting: bool) -> Loaded:
    """`last_good` is each file's text when it last ran, by absolute path.

    When `starting`, a mistake in a new file stops the daemon, unless it is only a plugin that is broken.
    """
    loaded = Loaded()
    for path in structure_paths(settings.structures):
        try:
            loaded.structures.append(_checked(load_structure(path)))
        except InputError as error:
            loaded.errors[str(path)] = str(error)
            if (text := last_good.get(str(path.absolute()))) is not None and not _is_plugins(error):
                loaded.structures.append(_checked(parse_structure(text, path)))
            elif starting and not _is_plugins(error):
                raise
    if loaded.errors and not loaded.structures:
        raise InputError("\n".join(loaded.errors.values()))
    require_distinct(loaded.structures)
    for message in loaded.errors.values():
        logger.error("%s The file's last good version, if any, stays in force.", message)
    index, count = settings.shard
    loaded.structures = [each for each in loaded.structures if shard_of(each.name, count) == index]
    return loaded


def _checked(structure: Structure) -> Structure:
    Monitor(structure)
    Router([structure])
    return structure


def _is_plugins(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, PluginError) or _is_plugins(error.__context__))
