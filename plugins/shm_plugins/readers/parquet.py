"""Reads only the columns in use, a batch at a time."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from shm_daemon.plugin.readers import Batch, Column, Reader, Source, Table


class Parquet(Reader):
    """Parquet tables; a field's `unit` metadata is its unit."""

    suffixes = (".parquet", ".pq")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"PAR1")

    def tables(self, source: Source) -> Iterator[Table]:
        import pyarrow.parquet

        schema = pyarrow.parquet.read_schema(source.path())

        def read(wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
            names = [schema.names[position] for position in wanted]
            size = max(1024, min(32_768, 2**21 // (len(names) + 1)))
            with pyarrow.parquet.ParquetFile(source.path(), buffer_size=1 << 18, pre_buffer=False) as file:
                count = 0
                for part in file.iter_batches(size, columns=list(dict.fromkeys(names)), use_threads=False):
                    part.validate(full=True)
                    rows = np.arange(count + 1, count + 1 + len(part))
                    count += len(part)
                    yield Batch([part[name] for name in names], rows)

        units = [(field.metadata or {}).get(b"unit", b"").decode(errors="replace") for field in schema]
        columns = [Column(name, unit or None) for name, unit in zip(schema.names, units, strict=True)]
        yield Table(columns, read)
