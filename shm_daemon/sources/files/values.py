"""A channel's cells as readings in its unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.config.schema import Channel
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError
from shm_daemon.sources.calibration import measures_alike, scaled_bound, to_channel, without_sentinels
from shm_daemon.sources.files.cells import NO_NUMBER, Numbers, tidy
from shm_daemon.sources.files.questions import Question

READING = re.compile(
    r"(<=|>=|<|>|≤|≥)?\s*([-+.,0-9][-+.,0-9'’ ]*(?:[eE][-+]?[0-9]+)?)\s*([^\W\d].*|[%°‰].*)?"
)
_PLAIN_BOUND = re.compile(r"[<>≤≥=\s]+[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass
class Readings:
    numbers: Array
    """NaN where the row has none."""
    words: dict[int, str] = field(default_factory=dict)
    """By row: bounds and grades."""
    faults: dict[int, str] = field(default_factory=dict)
    """By row: why a cell cannot be used."""


class ChannelReader:
    def __init__(
        self, name: str, channel: Channel, unit: str | None, takes_words: bool, numbers: Numbers
    ) -> None:
        """`unit` is the one that the column states."""
        self.name, self.channel, self.unit = name, channel, unit
        self._takes_words, self._numbers = takes_words, numbers
        try:
            self._usual = to_channel(channel, unit)
        except InputError as error:
            raise InputError(
                f"channel '{name}': {error} Correct the unit, or set the channel's column_unit or scale."
            ) from None

    def is_other_unit(self, text: str) -> bool:
        """Whether the text is a unit that would make the column's numbers mean something else."""
        unit = text.strip("[]() ")
        return measures_alike(unit, self.channel.unit) and to_channel(self.channel, unit) != self._usual

    def fitting(self, units: list[str]) -> list[str]:
        """Without those of another kind, which are meant for other columns."""
        return [unit if measures_alike(unit, self.channel.unit) else "" for unit in units]

    def read(self, cells: Any, stated: Sequence[str] = ()) -> Readings:
        """`stated` has each row's unit, if any has one."""
        raw, words = self._numbers.column(cells)
        readings = Readings(without_sentinels(self.channel, raw))
        if words or any(stated) or self._usual != (1.0, 0.0):
            readings.numbers = readings.numbers.copy()
        if any(stated):
            for unit in set(stated):
                self._convert(readings, np.flatnonzero(np.array(stated) == unit), unit or self.unit)
        elif self._usual != (1.0, 0.0):
            self._convert(readings, np.arange(len(raw)), self.unit)
        for row, text in words.items():
            try:
                self._read_words(readings, row, text, (stated[row] if stated else "") or self.unit)
            except Question:
                raise
            except InputError as error:
                readings.faults[row] = f"{self.name}: {error}"
        return readings

    def _convert(self, readings: Readings, rows: Any, unit: str | None) -> None:
        rows = rows[~np.isnan(readings.numbers[rows])]
        try:
            factor, offset = to_channel(self.channel, unit)
            problem = "the value is too large."
        except InputError as error:
            factor, offset, problem = np.nan, 0.0, str(error)
        with np.errstate(over="ignore"):
            converted = readings.numbers[rows] * factor + offset
        usable = np.isfinite(converted)
        readings.numbers[rows] = np.where(usable, converted, np.nan)
        readings.faults |= dict.fromkeys(rows[~usable].tolist(), f"{self.name}: {problem}")

    def _read_words(self, readings: Readings, row: int, text: str, unit: str | None) -> None:
        """A cell that is not just a number: a bound, a number with its unit, or a grade."""
        match = READING.fullmatch(tidy(text)) if len(text) < 100 else None
        if self._takes_words and not (match and match[1]):
            if re.fullmatch(r"#[A-Z/0]+[!?]|#+|-?inf", text):
                raise InputError(f"{text!r} is neither a number nor a grade.")
            if not (match and match[3] and (self.channel.unit or unit)):
                readings.words[row] = text
                return
        if text.lower() in NO_NUMBER:
            return
        if match is None:
            raise InputError(f"{text!r:.60} is not a number.")
        sign, number = match[1], self._numbers.parse(match[2].strip())
        if number in self.channel.missing:
            return
        if match[3] and (self.channel.calibrated or self.channel.unit is None):
            if unit is None:
                raise InputError(
                    f"{text!r:.60} is not a plain number, and the column has no unit to convert it to."
                )
            factor, offset = conversion(match[3], unit)
            number = number * factor + offset
        elif match[3]:
            unit = match[3]
        factor, offset = to_channel(self.channel, unit)
        if not np.isfinite(value := number * factor + offset):
            raise InputError("the value is too large.")
        if not sign:
            readings.numbers[row] = value
        elif self.channel.rate:
            raise InputError(f"{text!r:.60} is a bound, and a sampled signal takes only numbers.")
        elif _PLAIN_BOUND.fullmatch(text) and value == float(match[2]):
            readings.words[row] = text
        else:
            readings.words[row] = scaled_bound(sign, number, factor, offset)
