"""The versions of the Parquet data sets, and the way from each to the present one.

Format 2 added `method` and `doubt` to `reliability/` and `forecasts/`. Readers take a folder's columns from
its first file and drop the rest without a word, so the older files have to be given them too.
"""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.files import NewerFormatError
from shm_daemon.storage.tables import VERSION, VERSION_KEY, schema

COLUMNS_FILE = "columns.parquet"
WIDENED = ("reliability", "forecasts")
"""The data sets whose columns have changed since format 1."""


def version_of(path: Path) -> int | None:
    """None for a file that is absent, damaged or not one of ours. Refuses one from a later release."""
    try:
        version = int((pq.read_schema(path).metadata or {})[VERSION_KEY.encode()])
    except (OSError, ValueError, KeyError):
        return None
    if version > VERSION:
        raise NewerFormatError(path, version)
    return version


def refuse_newer(folder: Path) -> None:
    for dataset in DATASETS:
        version_of(folder / dataset / COLUMNS_FILE)


def in_present_format(dataset: str, table: pa.Table) -> pa.Table:
    """The columns that its format lacked are null."""
    fields = schema(dataset)
    columns = [
        table[field.name] if field.name in table.column_names else pa.nulls(len(table), field.type)
        for field in fields
    ]
    return pa.Table.from_arrays(columns, schema=fields)
