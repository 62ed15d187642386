"""Channels of a group that share a time axis make a table. Scaling stored in the file is applied."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import (
    Axis,
    Batch,
    Column,
    Reader,
    Source,
    Table,
    array_table,
    require,
    time_axis,
)

_SECONDS = {"": 1, "s": 1, "sec": 1, "ms": 1e-3}
_TIMING = ("wf_start_time", "wf_start_offset", "wf_increment")

_Overwritten = dict[int, dict[str, Any]]
"""By the number of samples written until then, the timing properties that a segment replaced."""
_Bursts = tuple[tuple[int, Axis], ...]
"""Each one's first sample, and the axis that counts from it."""


def _axis(properties: Mapping[str, Any]) -> Axis | None:
    if not properties.get("wf_increment"):
        return None
    if (unit := _SECONDS.get(properties.get("wf_xunit_string", "s"))) is None:  # a spectrum
        return None
    start = properties["wf_start_time"].item() if "wf_start_time" in properties else None
    # LabVIEW counts from 1904, and leaves the start there when times are relative.
    start = start.replace(tzinfo=UTC) if isinstance(start, datetime) and start.year > 1904 else None
    step, offset = (float(properties.get(key, 0)) * unit for key in ("wf_increment", "wf_start_offset"))
    return Axis(1 / step, start, offset)


def _overwritten(stream: BinaryIO) -> dict[str, _Overwritten]:
    """By channel path. npTDMS keeps only a property's last value, so its reader is watched as it goes."""
    reader = require("nptdms.reader").TdmsReader(stream)
    read_segment = reader._read_segment_metadata
    found: dict[str, _Overwritten] = defaultdict(lambda: defaultdict(dict))

    def plain(value: Any) -> Any:
        return value.as_datetime64() if hasattr(value, "as_datetime64") else value

    def watched(*arguments: Any) -> Any:
        segment, stated = read_segment(*arguments)
        for path, properties in (stated or {}).items():
            known = reader.object_metadata.get(path)
            for key, value in properties if known and known.num_values else ():
                if key in _TIMING and (old := plain(known.properties.get(key, value))) != plain(value):
                    found[path][known.num_values].setdefault(key, old)
        return segment, stated

    reader._read_segment_metadata = watched
    reader.read_metadata()
    return found


def _bursts(channel: Any, overwritten: _Overwritten) -> _Bursts:
    """Empty for a channel that is no waveform."""
    properties = dict(channel.properties)
    if channel.dtype.kind == "M" or (last := _axis(properties)) is None:
        return ()
    fix = "Save each recording in a file or group of its own."
    if len(channel) in overwritten:
        raise InputError(f"the timing of '{channel.name}' is stated anew after its last sample. {fix}")
    bursts = []
    for first in sorted([0, *overwritten], reverse=True):
        axis = _axis(properties)
        if axis is None or axis.rate != last.rate or bool(axis.start) != bool(last.start):
            raise InputError(f"the time step of '{channel.name}' changes, or only part has a date. {fix}")
        bursts.append((first, axis))
        properties |= overwritten.get(first, {})
    return tuple(reversed(bursts))


def _read_bursts(
    table: Table, bursts: _Bursts, wanted: Sequence[int], numeric: Collection[int]
) -> Iterator[Batch]:
    """The table's batches, with each burst's times counted from its own start."""
    origin, rate = bursts[0][1].start, bursts[0][1].rate
    firsts = np.array([first for first, _ in bursts])
    starts = np.array([(a.start - origin).total_seconds() if a.start and origin else 0 for _, a in bursts])
    starts = starts + [axis.offset for _, axis in bursts]
    for batch in table.read(wanted, numeric):
        burst = np.searchsorted(firsts, batch.rows) - 1  # rows count from 1
        times = time_axis(origin, starts[burst] + (batch.rows - 1 - firsts[burst]) / rate)
        cells = [times if at == table.clock else each for at, each in zip(wanted, batch.cells, strict=True)]
        yield replace(batch, cells=cells)


class _InUtc:
    """A channel of timestamps, which the format keeps in UTC and NumPy keeps without a zone."""

    def __init__(self, channel: Any) -> None:
        self._channel = channel

    def __getitem__(self, rows: slice) -> Any:
        return self._channel[rows].astype("datetime64[us]").astype("int64")


def _load(source: Source, group: str, names: list[str], wanted: Sequence[int]) -> Iterator[list[Any]]:
    with source.path().open("rb") as stream, require("nptdms").TdmsFile.open(stream) as file:
        channels = [file[group][names[position]] for position in wanted]
        yield [_InUtc(channel) if channel.dtype.kind == "M" else channel for channel in channels]


class Tdms(Reader):
    """National Instruments TDMS files."""

    suffixes = (".tdms",)

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"TDSm")

    def tables(self, source: Source) -> Iterator[Table]:
        with source.path().open("rb") as stream:
            groups = require("nptdms").TdmsFile.read_metadata(stream).groups()
            stream.seek(0)
            overwritten = _overwritten(stream)
        size = source.path().stat().st_size
        for group in groups:
            alike = defaultdict(list)
            for channel in filter(len, group.channels()):
                if len(channel) > size:
                    raise InputError(
                        f"the file is damaged: '{channel.name}' claims {len(channel):,} samples."
                    )
                alike[len(channel), _bursts(channel, overwritten.get(channel.path, {}))].append(channel)
            for (length, bursts), channels in alike.items():
                names = [channel.name for channel in channels]
                units = [str(channel.properties.get("unit_string", "")) or None for channel in channels]
                columns = [
                    Column(name, unit, (f"{group.name}/{name}",))
                    for name, unit in zip(names, units, strict=True)
                ]
                axis = bursts[0][1] if bursts else None
                table = array_table(columns, length, partial(_load, source, group.name, names), axis)
                if len(bursts) > 1:
                    table = replace(table, read=partial(_read_bursts, table, bursts))
                stamps = [place for place, channel in enumerate(channels) if channel.dtype.kind == "M"]
                yield replace(table, name=group.name, clock=stamps[0] if stamps else table.clock)
