"""The recent values of channels that expressions read."""

from array import array
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_daemon.arrays import State
from shm_daemon.config.structure import Structure
from shm_daemon.plugin import Value, format_time

_KEPT = 8192
_MOST_PEAKS = 12


class MissingInputError(Exception):
    def __init__(self, channel: str, reason: str) -> None:
        super().__init__(f"{channel} {reason}")
        self.channel = channel


@dataclass(frozen=True)
class Gauge:
    """A measure of how severe some inputs are together."""

    channels: tuple[str, ...]
    severity: Callable[[Mapping[str, float]], float]


class KnownInputs:
    """For each gauge it also keeps the peaks: the moments that nothing since has been as severe as."""

    def __init__(self, structure: Structure, channels: Collection[str], gauges: Mapping[str, Gauge]) -> None:
        self._structure, self._gauges = structure, gauges
        self._series = {channel: (array("q"), array("d")) for channel in sorted(channels)}
        self._peaks: dict[str, list[list[Any]]] = {name: [] for name in gauges}
        """[time, severity, inputs], in order of time and so of falling severity."""

    def add(self, time: int, values: Mapping[str, Value]) -> None:
        fresh = {
            name: value for name, value in values.items() if name in self._series and isinstance(value, float)
        }
        for channel, value in fresh.items():
            times, numbers = self._series[channel]
            position = bisect_right(times, time)
            times.insert(position, time)
            numbers.insert(position, value)
            if len(times) > _KEPT + 512:
                del times[:512], numbers[:512]
        for name, gauge in self._gauges.items():
            if not fresh.keys().isdisjoint(gauge.channels):
                self._weigh(name, time)

    def _weigh(self, name: str, time: int) -> None:
        gauge, inputs = self._gauges[name], self._all_at(time)
        if not inputs.keys() >= {*gauge.channels} or not np.isfinite(severity := gauge.severity(inputs)):
            return
        # Channels of one moment may come one by one, and only the complete set counts.
        peaks = [peak for peak in self._peaks[name] if peak[0] != time or len(gauge.channels) == 1]
        if not any(later >= time and worse >= severity for later, worse, _ in peaks):
            peaks = [peak for peak in peaks if peak[0] > time or peak[1] > severity]
            insort(peaks, [time, severity, inputs], key=lambda peak: peak[0])
        if len(peaks) > _MOST_PEAKS:
            # The two most alike become one, as severe as the first and as recent as the second.
            first = int(np.argmax(np.diff([peak[1] for peak in peaks])))
            peaks[first : first + 2] = [[peaks[first + 1][0], *peaks[first][1:]]]
        self._peaks[name] = peaks

    def withdraw(self, channel: str, time: int, value: float | None) -> bool:
        times, numbers = self._series.get(channel, (array("q"), array("d")))
        span = range(bisect_left(times, time), bisect_right(times, time))
        found = [position for position in span if value in (None, numbers[position])]
        wrong = [numbers[position] for position in found]
        for position in reversed(found):
            del times[position], numbers[position]
        for name, gauge in self._gauges.items():
            if found and channel in gauge.channels:
                self._peaks[name] = [peak for peak in self._peaks[name] if peak[2][channel] not in wrong]
                for moment in sorted({moment for each in gauge.channels for moment in self._series[each][0]}):
                    self._weigh(name, moment)
        return bool(found)

    def has(self, channel: str, time: int | None = None) -> bool:
        """Whether there is a value at exactly this time, or with None, any at all."""
        times = self._series[channel][0]
        return bool(times) if time is None else bisect_left(times, time) < bisect_right(times, time)

    def at(self, channel: str, time: int) -> float:
        """The latest value at or before `time`."""
        times, numbers = self._series[channel]
        position = bisect_right(times, time) - 1
        if position < 0:
            raise MissingInputError(channel, f"has no value at or before {format_time(time)}")
        declared = self._structure.channels.get(channel)
        if declared and declared.max_age is not None and time - times[position] > declared.max_age:
            raise MissingInputError(channel, f"is past its max_age: last seen {format_time(times[position])}")
        return numbers[position]

    def future(self, channel: str, age: float, now: int) -> float:
        expression = self._structure.futures.get(channel)
        if expression is None:
            raise MissingInputError(channel, "has no `future` value")
        latest = self.at(channel, now) if "latest" in expression.names else np.nan
        return float(expression.evaluate({"age": np.float64(age), "latest": np.float64(latest)}))

    def peaks(self, channels: Collection[str]) -> list[tuple[int, dict[str, float]]]:
        """The past moments that may have been the worst for a limit on these inputs, with the inputs then."""
        names = [name for name, gauge in self._gauges.items() if {*gauge.channels} <= {*channels}]
        peaks = [peak for name in names for peak in self._peaks[name] if peak[2].keys() >= {*channels}]
        return [(time, inputs) for time, _, inputs in peaks]

    def _all_at(self, time: int) -> dict[str, float]:
        positions = {channel: bisect_right(times, time) for channel, (times, _) in self._series.items()}
        return {channel: self._series[channel][1][after - 1] for channel, after in positions.items() if after}

    def state(self) -> State:
        series = {channel: [np.array(part) for part in parts] for channel, parts in self._series.items()}
        return {"series": series, "peaks": self._peaks}

    def restore(self, state: State) -> None:
        for channel, (times, numbers) in state["series"].items():
            self._series[channel] = (array("q", times.tolist()), array("d", numbers.tolist()))
        self._peaks = state["peaks"]
