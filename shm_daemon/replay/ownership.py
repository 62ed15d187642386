"""Which of a fleet's recordings are whose. One structure's readings must never move another's number."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.replay.run import data_folder
from shm_daemon.sources.files.inputs import expanded

logger = logging.getLogger(__name__)

_RULE = "A structure's own recordings are NAME.* or lie in NAME/."


def inputs_by_structure(names: Collection[str], inputs: Sequence[Path]) -> dict[str, list[Path]]:
    """A file that is given outright, and is named after no structure, goes to them all."""
    if data_folder(inputs):
        return {name: list(inputs) for name in names}
    own: dict[str, list[Path]] = {name: [] for name in names}
    # A pattern that matches nothing stays, for the reader to refuse.
    for given in (match for path in inputs for match in expanded(path) or [path]):
        for path, owner in _within(given, names) if given.is_dir() else [(given, _named_for(given, names))]:
            if owner is None and len(names) > 1:
                logger.warning("Every structure reads %s. %s", path, _RULE)
            for name in names if owner is None else [owner]:
                own[name].append(path)
    for name, paths in own.items():
        if not paths:
            raise InputError(f"no recording for '{name}': expected {name}.csv or a folder {name}/.")
    return own


def _within(folder: Path, names: Collection[str]) -> list[tuple[Path, str | None]]:
    """Strictly by name here, since bridge-2.csv may be of a structure that is not in this fleet."""
    children = [child for child in sorted(folder.iterdir()) if child.suffix != ".toml"]
    owners = {child: _owner(child, names, ".") for child in children}
    if folder.name in names and not any(owners.values()):
        return [(folder, folder.name)]
    starts = tuple(name.casefold() for name in names)
    for child, owner in owners.items():
        if not owner and (folder.name in names or child.name.casefold().startswith(starts)):
            logger.warning("No structure reads %s. %s", child, _RULE)
    return [(child, owner) for child, owner in owners.items() if owner]


def _named_for(file: Path, names: Collection[str]) -> str | None:
    return _owner(file, names, ".-_ ") or (file.parent.name if file.parent.name in names else None)


def _owner(path: Path, names: Collection[str], marks: str) -> str | None:
    """The name before one of `marks`. The longest wins, so pier.2.csv is `pier.2`'s before `pier`'s."""
    text = path.name + "."
    stems = (text[:end] for end in reversed(range(len(text))) if text[end] in marks)
    return next((stem for stem in stems if stem in names), None)
