"""Brings a data folder's Parquet files to the present format.

Each file is replaced whole and carries its own version, so a migration that was cut short just runs again.
Rows keep their files and places, so what a checkpoint says about them stays true. Summaries notice that a
segment has changed, and are made again.
"""

import logging
from contextlib import suppress
from pathlib import Path

from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.formats import COLUMNS_FILE, in_present_format, lacks_columns, version_of
from shm_daemon.storage.parquet import create_datasets, read_segment, write_segment
from shm_daemon.storage.tables import VERSION

logger = logging.getLogger(__name__)


def migrate(folder: Path) -> None:
    """Call it with the folder's lock held. A folder with any file of a later format is left untouched."""
    # Readers go by the file that sorts first. With that one last, they never expect a column too early.
    older = [(dataset, path) for dataset in DATASETS for path in _narrow_segments(folder, dataset)]
    for dataset in DATASETS:
        columns = folder / dataset / COLUMNS_FILE
        if (version_of(columns) or VERSION) < VERSION or lacks_columns(dataset, columns):
            older.append((dataset, columns))
    if older:
        logger.info("Bringing %d file(s) of results in %s to format %d.", len(older), folder, VERSION)
    for dataset, path in older:
        try:
            table = read_segment(path)
        except (OSError, ValueError) as error:
            logger.warning("%s cannot be read, so it keeps its format: %s", path, error)
            continue
        try:
            write_segment(path, in_present_format(dataset, table))
        except OSError as error:
            raise OSError(
                f"{path}: cannot bring it to format {VERSION}: {error.strerror or error}. "
                "Nothing is lost. Mend that, and start again."
            ) from None
    with suppress(OSError):  # a full disk is reported when results are saved
        create_datasets(folder)


def _narrow_segments(folder: Path, dataset: str) -> list[Path]:
    """Those that lack a column, last first. A sound `COLUMNS_FILE` that has them all vouches for the rest."""
    columns = folder / dataset / COLUMNS_FILE
    if version_of(columns) and not lacks_columns(dataset, columns):
        return []
    segments = sorted((folder / dataset).glob("part-*.parquet"), reverse=True)
    return [path for path in segments if lacks_columns(dataset, path)]
