from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.config.structure import parse_structure
from shm_daemon.plugin import SECOND, Record, format_time
from shm_daemon.sources.files import read_files


@dataclass
class Outcome:
    structure: object
    records: list
    rejections: list

    @property
    def rows(self):
        return [(format_time(record.time), dict(record.values)) for record in self.records]

    @property
    def times(self):
        return [format_time(record.time) for record in self.records]

    def values(self, channel):
        return [record.values[channel] for record in self.records if channel in record.values]

    def samples(self, channel):
        """The time and value of each sample that is not missing, or of each single reading."""
        period = SECOND / (self.structure.channels[channel].rate or 1)
        blocks = [(r.time, np.atleast_1d(r.values[channel])) for r in self.records if channel in r.values]
        times = np.concatenate(
            [time + np.rint(np.arange(len(block)) * period).astype(int) for time, block in blocks]
        )
        values = np.concatenate([block for _, block in blocks])
        return times[~np.isnan(values)], values[~np.isnan(values)]


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads files, given as paths or as their text or bytes, for a structure with these keys."""
    folder = tmp_path_factory.mktemp("recordings")

    def read(keys, *files, **options):
        paths = []
        for number, file in enumerate(files):
            paths.append(file if isinstance(file, Path) else folder / f"file{number}.csv")
            if not isinstance(file, Path):
                paths[-1].write_bytes(file.encode() if isinstance(file, str) else file)
        structure = parse_structure(keys if "\nbuilt = " in keys else f"built = 2000-01-01\n{keys}")
        items = list(read_files(structure, paths, **options))
        records = [item for item in items if isinstance(item, Record)]
        return Outcome(structure, records, [item for item in items if not isinstance(item, Record)])

    return read
