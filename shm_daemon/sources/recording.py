"""Writes records as a CSV file that `replay` reads back."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import SECOND, Record, format_time
from shm_daemon.sources.documents import to_document


def write_recording(path: Path, structure: Structure, records: Iterable[Record]) -> None:
    rows = [row for record in records for row in _rows(record, structure)]
    rows.sort(key=lambda row: row["time"])
    extras = [key for key in ("action", "target", "value", "id", "note") if any(key in row for row in rows)]
    names = {name: channel.column or name for name, channel in structure.channels.items()}
    try:
        with path.open("x", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([structure.settings.time_column or "time", *names.values(), *extras])
            for row in rows:
                writer.writerow(
                    [format_time(row["time"]), *(_cell(row.get(key)) for key in [*names, *extras])]
                )
    except OSError as error:
        raise InputError(f"{path}: cannot write the recording: {error.strerror}.") from None


def _cell(value: Any) -> Any:
    return f"{value:.8g}" if isinstance(value, float) else value


def _rows(record: Record, structure: Structure) -> Iterator[dict[str, Any]]:
    rows: dict[int, dict[str, Any]] = {record.time: {}}
    for key, value in to_document(record, structure).items():
        if isinstance(value, list):
            step = SECOND / (structure.channels[key].rate or 1.0)
            for index, sample in enumerate(value):
                rows.setdefault(record.time + round(index * step), {})[key] = sample
        else:
            rows[record.time][key] = value
    return (row | {"time": time} for time, row in rows.items())
