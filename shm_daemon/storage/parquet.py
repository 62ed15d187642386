"""The Parquet data sets. A folder is readable at every instant, and holds each row once.

Each structure's rows go into numbered segments. The last segment is rewritten whole, by an atomic rename,
until it is full; so years of small flushes leave few files.
"""

import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from shm_daemon.arrays import State
from shm_daemon.monitor.results import DATASETS, Results
from shm_daemon.monitor.status import Status
from shm_daemon.storage.files import file_stem, replacing
from shm_daemon.storage.formats import COLUMNS_FILE, in_present_format
from shm_daemon.storage.tables import schema, to_table

SEGMENT_ROWS = 50_000
STATUS_FOLDER = "structures"


def create_datasets(folder: Path) -> None:
    """Gives each data set a file with its columns and no rows, so that an empty one still opens."""
    for dataset in DATASETS:
        if not (path := folder / dataset / COLUMNS_FILE).exists():
            write_segment(path, schema(dataset).empty_table(), shared=True)


def segment_paths(folder: Path, dataset: str, structure: str) -> list[Path]:
    """One structure's files, oldest first."""
    pattern = re.compile(rf"part-{re.escape(file_stem(structure))}-[0-9]{{8}}\.parquet")
    candidates = (folder / dataset).glob(f"part-{file_stem(structure)}-*.parquet")
    return sorted(path for path in candidates if pattern.fullmatch(path.name))


def status_path(folder: Path, structure: str) -> Path:
    return folder / STATUS_FOLDER / f"{file_stem(structure)}.json"


def write_status(folder: Path, status: Status) -> None:
    with replacing(status_path(folder, status["name"])) as file:
        file.write(json.dumps(status).encode())


class ParquetWriter:
    def __init__(self, folder: Path, structure: str) -> None:
        self._folder, self._structure = folder, structure
        self._ends = dict.fromkeys(DATASETS, (0, 0))
        """By data set, the open segment's number and its rows."""

    def write(self, results: Results) -> None:
        """Empties each list once it is on disk, so that a call which fails can be made again."""
        for dataset, rows in results.rows.items():
            if not rows:
                continue
            number, held = self._ends[dataset]
            table = to_table(dataset, self._structure, rows)
            if held and (len(table) >= SEGMENT_ROWS or not self._path(dataset, number).exists()):
                number += 1
            elif held:
                earlier = read_segment(self._path(dataset, number)).slice(0, held)
                table = pa.concat_tables([in_present_format(dataset, earlier), table])
            write_segment(self._path(dataset, number), table)
            self._ends[dataset] = (number + 1, 0) if len(table) >= SEGMENT_ROWS else (number, len(table))
            rows.clear()
        results.size = 0

    def state(self) -> State:
        return {dataset: list(end) for dataset, end in self._ends.items()}

    def restore(self, state: State) -> None:
        """Removes the rows written since `state` was taken, which are about to be made again."""
        for dataset in DATASETS:
            number, held = self._ends[dataset] = tuple(state.get(dataset, (0, 0)))
            last = self._path(dataset, number)
            for path in reversed(segment_paths(self._folder, dataset, self._structure)):
                if path > last or (path == last and not held):
                    path.unlink()
                elif path == last and pq.read_metadata(path).num_rows > held:
                    write_segment(path, read_segment(path).slice(0, held))

    def _path(self, dataset: str, number: int) -> Path:
        return self._folder / dataset / f"part-{file_stem(self._structure)}-{number:08d}.parquet"


def read_segment(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read(use_threads=False)


def write_segment(path: Path, table: pa.Table, shared: bool = False) -> None:
    texts = [field.name for field in table.schema if field.type == pa.string()]
    with replacing(path, shared) as file:
        pq.write_table(
            table,
            file,
            compression="zstd",
            use_dictionary=texts,
            column_encoding={"time": "DELTA_BINARY_PACKED"},
        )
