"""Channels of a group that share a time axis make a table. Scaling stored in the file is applied."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Axis, Column, Reader, Source, Table, array_table, require


def _axis(channel: Any) -> Axis | None:
    properties = channel.properties
    if not properties.get("wf_increment") or channel.dtype.kind == "M":
        return None
    if properties.get("wf_xunit_string", "s") not in ("s", "sec", ""):  # a spectrum
        return None
    start = properties["wf_start_time"].item() if "wf_start_time" in properties else None
    # LabVIEW counts from 1904, and leaves the start there when times are relative.
    start = start.replace(tzinfo=UTC) if isinstance(start, datetime) and start.year > 1904 else None
    return Axis(1 / float(properties["wf_increment"]), start, float(properties.get("wf_start_offset", 0)))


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
        size = source.path().stat().st_size
        for group in groups:
            alike = defaultdict(list)
            for channel in filter(len, group.channels()):
                if len(channel) > size:
                    raise InputError(
                        f"the file is damaged: '{channel.name}' claims {len(channel):,} samples."
                    )
                alike[len(channel), _axis(channel)].append(channel)
            for (length, axis), channels in alike.items():
                names = [channel.name for channel in channels]
                units = [str(channel.properties.get("unit_string", "")) or None for channel in channels]
                columns = [
                    Column(name, unit, (f"{group.name}/{name}",))
                    for name, unit in zip(names, units, strict=True)
                ]
                table = array_table(columns, length, partial(_load, source, group.name, names), axis)
                stamps = [place for place, channel in enumerate(channels) if channel.dtype.kind == "M"]
                yield replace(table, name=group.name, clock=stamps[0] if stamps else table.clock)
