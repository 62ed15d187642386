"""The versions of the Parquet data sets, and the way from each to the present one.

Format 2 added columns, such as `method` and `doubt`. Readers take a folder's columns from its first file and
drop the rest without a word, so the older files have to be given them too.
"""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.files import NewerFormatError
from shm_daemon.storage.tables import VERSION, VERSION_KEY, schema

COLUMNS_FILE = "columns.parquet"
WIDENED = ("reliability", "forecasts", "alerts", "readings", "actions")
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


def lacks_columns(dataset: str, path: Path) -> bool:
    """False also for a file that is absent or damaged."""
    return version_of(path) is not None and pq.read_schema(path).names != schema(dataset).names


def refuse_newer(folder: Path) -> None:
    for dataset in DATASETS:
        version_of(folder / dataset / COLUMNS_FILE)


def in_present_format(dataset: str, table: pa.Table) -> pa.Table:
    """The columns that its format lacked are null. What its file said about itself is kept."""
    fields = schema(dataset)
    fields = fields.with_metadata((table.schema.metadata or {}) | fields.metadata)
    columns = [
        table[field.name] if field.name in table.column_names else pa.nulls(len(table), field.type)
        for field in fields
    ]
    return pa.Table.from_arrays(columns, schema=fields)
