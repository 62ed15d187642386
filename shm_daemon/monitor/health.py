"""Keeps the readings of faulty sensors away from the models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from shm_daemon.arrays import State
from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import DAY, Notice, Record, Value, format_time


@dataclass(frozen=True, slots=True)
class Screened:
    """Every reading that arrives is in exactly one of these, as either usable or faulty."""

    record: Record
    """With only the usable readings. In a block, a faulty sample is NaN."""
    faulty: Mapping[str, tuple[Value, str]] = field(default_factory=dict)
    """By channel, the reading and its flag. In a block, the usable samples are NaN."""


class SensorHealth:
    def __init__(self, structure: Structure, notify: Callable[[Notice], None]) -> None:
        self._structure, self._notify = structure, notify

    def clock_fault(self, record: Record) -> str | None:
        """Why the record's time cannot be right. Such a record never moves the structure's clock."""
        if record.time < self._structure.settings.built:
            return f"its time, {format_time(record.time)}, is before the structure was built"
        if record.received is not None and record.time > record.received + DAY:
            return f"its time, {format_time(record.time)}, is in the future"
        return None

    def check(self, record: Record) -> list[Screened]:
        """Takes a record with readings, and gives those whose health is now known."""
        fault = self.clock_fault(record)
        for channel in record.values:
            summary = (
                f"A reading of {channel} was not used: {fault}." if fault else "Its times are right again."
            )
            self._notify(Notice("sensor_clock", bool(fault), summary, channel))
        if fault:
            return [
                Screened(
                    Record(record.time), {name: (value, "clock") for name, value in record.values.items()}
                )
            ]
        return [Screened(record)]

    def review(self, now: int, closing: bool) -> list[Screened]:
        """Called before each assessment. With `closing`, nothing may be kept back."""
        return []

    def declare_offset(self, channel: str, time: int, offset: float) -> None:
        raise InputError("offsets are not supported.")

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        return None
