"""The checks of all of a structure's channels, and of each record's time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from shm_daemon.arrays import State
from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.monitor.learning.binding import Binding
from shm_daemon.monitor.sensors.check import Screened, SensorCheck, Uses
from shm_daemon.plugin import DAY, SECOND, YEAR, Notice, Record, Value, format_time
from shm_daemon.plugin.records import parse_bound

_LEAP = 50 * YEAR
"""A file says nothing of the present, so only a jump beyond any outage shows that a time is wrong."""


class SensorHealth:
    def __init__(self, structure: Structure, notify: Callable[[Notice], None]) -> None:
        self._structure, self._notify = structure, notify
        self._built = structure.settings.built
        self._tolerances = {name: channel.clock_tolerance for name, channel in structure.channels.items()}
        self._now = self._built
        """The structure's clock at the last review."""

    @cached_property
    def _checks(self) -> dict[str, SensorCheck]:
        """Made on first use, when the models are known to be sound."""
        structure = self._structure
        observed: set[str] = set()
        inputs: set[str] = set()
        watched: set[str] = set()
        conditions: set[str] = set()
        counted = {name for feature in structure.features.values() for name in feature.create().consumes()}
        for spec in structure.models.values():
            plugin = spec.plugin.create()
            observed.update(spec.observations)
            inputs.update(name for reads in Binding(spec, plugin).reads.values() for name in reads.inputs)
            conditions.update(plugin.conditions())
            if "accept" in plugin.actions:  # a lone peak says nothing about what is normal
                watched.update(plugin.consumes() - plugin.conditions())
            else:
                counted.update(plugin.consumes())
        readers = (observed, inputs, counted, watched, conditions)
        return {
            name: SensorCheck(name, channel, Uses(*(name in each for each in readers)), self._notify)
            for name, channel in structure.channels.items()
        }

    def clock_fault(self, record: Record) -> str | None:
        """Why the record's time cannot be right. Such a record never moves the structure's clock."""
        time, received = record.time, record.received
        if time < self._built:
            return f"its time, {format_time(time)}, is before the structure was built"
        if received is not None and time > received:
            if time - received > min((self._tolerances[name] for name in record.values), default=DAY):
                return f"its time, {format_time(time)}, is in the future"
        elif received is None and time - self._now > _LEAP and self._is_far_from_its_channels(record):
            return f"its time, {format_time(time)}, is decades after the readings before it"
        if 0 <= time < 30 * DAY and self._built < -YEAR and self._is_far_from_its_channels(record):
            return f"its time, {format_time(time)}, is that of a clock that was reset"
        return None

    def _is_far_from_its_channels(self, record: Record) -> bool:
        paces = [self._checks[name].pace for name in record.values]
        return bool(paces) and all(
            pace.heard is not None
            and pace.known
            and abs(record.time - pace.heard) > max(YEAR, 1000 * pace.usual)
            for pace in paces
        )

    def check(self, record: Record) -> list[Screened]:
        """Takes a record with readings, and gives those whose health is now known."""
        checks, time = self._checks, record.time
        if fault := self.clock_fault(record):
            for name in record.values:
                checks[name].fire("clock", f"A reading of {name} was not used: {fault}.")
            return [Screened(Record(time), {name: (value, "clock") for name, value in record.values.items()})]
        # A late reading arrived at some time before the next review.
        heard = time if time >= self._now else self._now + self._structure.settings.assess_every
        out: list[Screened] = []
        usable: dict[str, Value] = {}
        altered = False
        for name, value in record.values.items():
            check, end = checks[name], heard
            check.notice_silence(time)
            if check.firing:
                check.resolve("silent", "It reports again.")
                check.resolve("clock", "Its times are right again.")
            passed: Value | None
            if isinstance(value, float | int):
                passed = check.number(record, value, out)
            elif isinstance(value, str):
                passed = _shift_bound(value, check.offset(time))
            else:
                passed = check.block(record, value, out)
                end = max(
                    heard, time + round(len(value) * SECOND / (self._structure.channels[name].rate or 1))
                )
            check.pace.hear(end)
            altered |= passed is not value
            if passed is not None:
                usable[name] = passed
        out.append(Screened(replace(record, values=usable) if altered else record))
        return out

    def review(self, now: int, closing: bool) -> list[Screened]:
        """Called before each assessment. With `closing`, nothing may be kept back."""
        self._now = now
        return [screened for check in self._checks.values() for screened in check.review(now, closing)]

    def declare_offset(self, channel: str, time: int, offset: float) -> None:
        """It replaces any earlier offset from `time` on. Readings already passed on stay as they were."""
        check = self._checks[channel]
        check.offsets = sorted([*(entry for entry in check.offsets if entry[0] != time), (time, offset)])

    def state(self) -> State:
        return {"now": self._now, "channels": {name: check.state() for name, check in self._checks.items()}}

    def restore(self, state: State) -> None:
        self._now = state["now"]
        for name, check in self._checks.items():
            check.restore(state["channels"][name])


def _shift_bound(text: str, offset: float) -> str:
    with suppress(InputError):
        if offset and (bound := parse_bound(text)):
            return f"{'>' if bound[1] > 0 else '<'}{bound[0] - offset!r}"
    return text
