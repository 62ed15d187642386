"""Gives a structure's stored results to its new name.

Each step can be done twice, and the journal is renamed only after them. So one that a crash cuts short is
simply done again.
"""

from pathlib import Path

import pyarrow as pa

from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.checkpoint import checkpoint_path
from shm_daemon.storage.files import file_stem
from shm_daemon.storage.parquet import (
    read_if_sound,
    segment_path,
    segment_paths,
    set_aside,
    status_path,
    write_segment,
)
from shm_daemon.storage.retention import ABSORBED, kept_checkpoints


def rename_results(folder: Path, old: str, new: str) -> None:
    def renamed(dataset: str, segment: Path) -> Path:
        return segment_path(folder, dataset, new, int(segment.stem[-8:]))

    for dataset in DATASETS:
        for path in segment_paths(folder, dataset, old):
            if (table := read_if_sound(path)) is None:
                set_aside(path)  # it is then found missing under the new name, and made again
                continue
            column = table.schema.get_field_index("structure")
            table = table.set_column(column, "structure", pa.repeat(pa.scalar(new), len(table)))
            if last := (metadata := table.schema.metadata or {}).get(ABSORBED):
                table = table.replace_schema_metadata(
                    metadata | {ABSORBED: renamed(dataset, Path(last.decode())).name}
                )
            write_segment(renamed(dataset, path), table)
            path.unlink()
    for path in _checkpoints(folder, old):
        path.replace(path.with_name(file_stem(new) + path.name.removeprefix(file_stem(old))))
    status_path(folder, old).unlink(missing_ok=True)


def remove_results(folder: Path, structure: str) -> None:
    """They are then rebuilt from the journal."""
    segments = [path for dataset in DATASETS for path in segment_paths(folder, dataset, structure)]
    for path in *_checkpoints(folder, structure), *segments, status_path(folder, structure):
        path.unlink(missing_ok=True)


def _checkpoints(folder: Path, structure: str) -> list[Path]:
    paths = [checkpoint_path(folder, structure), *kept_checkpoints(folder, structure)]
    return [path for path in paths if path.exists()]
