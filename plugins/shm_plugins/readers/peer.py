"""Four lines of header (database, event, quantity and unit, count and step), then the samples."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Axis, Column, Reader, Source, Table, array_table, check_fits
from shm_plugins.readers.lines import decode_head, lines

_STEP = r"([0-9]*\.?[0-9]+(?:E[-+]?[0-9]+)?)"
_SIZES = (rf"NPTS\s*=\s*([0-9]{{1,9}})[\s,]*DT\s*=\s*{_STEP}", rf"^\s*([0-9]{{1,9}})\s+{_STEP}\s+NPTS")


class Peer(Reader):
    """Ground motions of the PEER database (AT2, VT2, DT2)."""

    suffixes = (".at2", ".vt2", ".dt2")

    def recognises(self, head: bytes) -> bool:
        return re.match(r"PEER .*STRONG MOTION", decode_head(head)) is not None

    def tables(self, source: Source) -> Iterator[Table]:
        header = [line.upper() for line in islice(filter(str.strip, lines(source)), 4)] + [""] * 4
        quantity = re.match(r"\s*([A-Z]+) .*UNITS OF ([A-Z0-9/^]+)", header[2])
        size = next(filter(None, (re.search(pattern, header[3]) for pattern in _SIZES)), None)
        if not (quantity and size and float(size[2])):
            raise InputError("lines 3 and 4 of a PEER record should give its unit, NPTS and DT.")
        length = int(size[1])
        check_fits(100 * length)

        def load(wanted: object) -> Iterator[list[np.ndarray]]:
            body = islice(filter(str.strip, lines(source)), 4, None)
            # Fortran's fixed columns leave no space before a minus sign.
            words = [word for line in body for word in re.sub(r"(?<=[0-9])-", " -", line).split()]
            if len(words) != length:
                raise InputError(f"it has {len(words):,} samples, but states NPTS = {length:,}.")
            yield [np.array(words, object)] if wanted else []

        column = Column(quantity[1].lower(), quantity[2].lower(), (source.name.stem,), anonymous=True)
        yield replace(array_table([column], length, load, Axis(1 / float(size[2]))), decimal=".")
