"""Corrected accelerograms in the V2 format of California's Strong Motion Instrumentation Program.

Each channel has a header, and then its acceleration, velocity and displacement in Fortran's fixed columns.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice

import numpy as np

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Axis, Column, Reader, Source, Table, array_table, check_fits
from shm_plugins.readers.lines import decode_head, lines

_BEGINNING = re.compile(r"\s*corrected accelerogram", re.IGNORECASE)
_CHANNEL = re.compile(r"chan +(\d+) *: *([^\s(]+)(?:.*sta chn *: *(\d+))?", re.IGNORECASE)
_START = re.compile(
    r"(?:start|trigger) time: *(\d+)/ *(\d+)/ *(\d+),? *(\d+): *(\d+): *([\d.]+) *(?:utc|gmt)", re.IGNORECASE
)
_SERIES = re.compile(
    r"\s*(\d{1,9}) +points of (accel|veloc|displ) data equally spaced at +([\d.]+) +sec\W+"
    r"(?:in|units:) +([a-z]+(?:/[a-z]+2?)*)(?:.*\(\d+f(\d+)\.\d+\))?",
    re.IGNORECASE,
)
_QUANTITIES = {"accel": "acceleration", "veloc": "velocity", "displ": "displacement"}


def _start(found: re.Match[str]) -> datetime:
    month, day, year, hour, minute = map(int, found.groups()[:5])
    year += 0 if year > 99 else 1900 if year >= 30 else 2000
    return datetime(year, month, day, hour, minute, tzinfo=UTC) + timedelta(seconds=float(found[6]))


def _load(
    source: Source, first: int, length: int, width: int, wanted: Sequence[int]
) -> Iterator[list[np.ndarray]]:
    words: list[str] = []
    for line in islice(lines(source), first, None) if wanted else ():
        if len(words) >= length or _SERIES.match(line) or line.startswith("/&"):
            break
        words += [line[at : at + width] for at in range(0, len(line.rstrip()), width)]
    if wanted and len(words) != length:
        raise InputError(f"line {first} announces {length:,} samples, but {len(words):,} follow.")
    yield [np.array(words, object)] if wanted else []


class Csmip(Reader):
    """CSMIP corrected accelerograms (V2)."""

    suffixes = (".v2",)

    def recognises(self, head: bytes) -> bool:
        return _BEGINNING.match(decode_head(head)) is not None

    def tables(self, source: Source) -> Iterator[Table]:
        name, start, count = "", None, 0
        for number, line in enumerate(lines(source), 1):
            if _BEGINNING.match(line):
                name, start = "", None
            elif found := _CHANNEL.match(line):
                name = f"chan {found[3] or found[1]} {found[2].lower()}"
            if found := _START.search(line):
                start = _start(found)
            if (found := _SERIES.match(line)) and float(found[3]):
                length, quantity, count = int(found[1]), _QUANTITIES[found[2].lower()], count + 1
                check_fits(100 * length)
                title = f"{name} {quantity}".strip()
                column = Column(title, found[4].lower(), (f"{name.rpartition(' ')[0]} {quantity}",))
                load = partial(_load, source, number, length, int(found[5] or 10))
                yield replace(
                    array_table([column], length, load, Axis(1 / float(found[3]), start)), decimal="."
                )
        if not count:
            raise InputError(
                "no line announces the samples, as 'points of accel data equally spaced at' does in V2."
            )
