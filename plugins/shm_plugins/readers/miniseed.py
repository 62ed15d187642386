"""Each source (network, station, location, channel) is a table. Samples are counts, with no unit."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.plugin import SECOND
from shm_daemon.plugin.readers import Batch, Column, Reader, Source, Table, require

_BATCH = 16_384


def _read(
    source: Source, identifier: str, wanted: Sequence[int], numeric: Collection[int]
) -> Iterator[Batch]:
    samples: list[Any] = []
    times: list[Any] = []
    count = held = 0

    def batch() -> Batch:
        cells = pa.array(np.concatenate(samples)), pa.array(np.concatenate(times), pa.timestamp("us", "UTC"))
        return Batch([cells[position] for position in wanted], np.arange(count - held + 1, count + 1))

    with source.open() as stream:
        for record in require("pymseed").MS3Record.from_filelike(stream):
            if record.sourceid != identifier or not _has_samples(record):
                continue
            length = record.unpack_data()
            samples.append(np.array(record.np_datasamples, float))
            offsets = record.starttime % 1000 / 1000 + np.arange(length) * SECOND / record.samprate
            times.append(record.starttime // 1000 + np.rint(offsets).astype(np.int64))
            count, held = count + length, held + length
            if held >= _BATCH:
                yield batch()
                samples, times, held = [], [], 0
    if held:
        yield batch()


def _has_samples(record: Any) -> bool:
    """Others hold a log's text, or only headers."""
    return bool(record.samplecnt > 0 and record.samprate > 1e-6 and record.encoding)


class MiniSeed(Reader):
    """miniSEED 2 and 3."""

    suffixes = (".mseed", ".miniseed", ".msd", ".ms3")

    def recognises(self, head: bytes) -> bool:
        return (
            re.match(rb"MS\x03|[0-9]{6}[DRQM][ \0][ -~]{12}(\x07|\x08|[\0-\xff][\x07\x08])", head) is not None
        )

    def tables(self, source: Source) -> Iterator[Table]:
        library = require("pymseed")
        rates: dict[str, float] = {}
        with source.open() as stream:
            for record in filter(_has_samples, library.MS3Record.from_filelike(stream)):
                rates.setdefault(record.sourceid, record.samprate)
        codes = {name: library.sourceid2nslc(name) if name.startswith("FDSN:") else (name,) for name in rates}
        uses = Counter(code[-1] for code in codes.values())
        for identifier, code in codes.items():
            aliases = (identifier, code[-1]) if uses[code[-1]] == 1 else (identifier,)
            columns = [Column(".".join(code), aliases=aliases), Column("time")]
            yield Table(columns, partial(_read, source, identifier), ".".join(code), 1, rates[identifier])
