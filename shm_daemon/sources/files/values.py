"""A channel's cells as readings in its unit."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.arrays import Array
from shm_daemon.config.schema import Channel
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError
from shm_daemon.sources.files.cells import NO_NUMBER, Ambiguous, Numbers, texts, tidy

_READING = re.compile(
    r"(<=|>=|<|>|≤|≥)?\s*([-+.,0-9][-+.,0-9'’ ]*(?:[eE][-+]?[0-9]+)?)\s*([^\W\d].*|[%°‰].*)?"
)
_REVERSED = str.maketrans("<>≤≥", "><≥≤")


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
        self.name, self._channel, self._unit = name, channel, unit
        self._takes_words, self._numbers = takes_words, numbers
        try:
            self._to_channel(unit)
        except InputError as error:
            raise InputError(
                f"channel '{name}': {error} Correct the unit, or set the channel's scale."
            ) from None

    def _to_channel(self, unit: str | None) -> tuple[float, float]:
        channel = self._channel
        if channel.calibrated or unit is None or channel.unit is None:
            return channel.scale, channel.offset
        return conversion(unit, channel.unit)

    def read(self, cells: Any, units: Any = None) -> Readings:
        """`units` has one for each row, in a long table with a column for them."""
        raw, words = self._numbers.column(cells)
        if sentinels := self._channel.missing:
            with np.errstate(over="ignore"):
                stored = np.array(sentinels, np.float32 if cells.type == pa.float32() else float)
            raw = np.where(np.isin(raw, stored), np.nan, raw)
        readings = Readings(raw)
        stated = [] if units is None else texts(units)
        if len(distinct := set(stated)) > 1 or any(distinct):
            readings.numbers = raw.copy()
            for unit in distinct:
                self._convert(readings, np.flatnonzero(np.array(stated) == unit), unit or self._unit)
        elif self._to_channel(self._unit) != (1.0, 0.0):
            readings.numbers = raw.copy()
            self._convert(readings, np.arange(len(raw)), self._unit)
        for row, text in words.items():
            try:
                self._read_words(readings, row, text, (stated[row] if stated else "") or self._unit)
            except InputError as error:
                if isinstance(error, Ambiguous) and error.throughout:
                    raise
                readings.faults[row] = f"{self.name}: {error}"
        return readings

    def _convert(self, readings: Readings, rows: Any, unit: str | None) -> None:
        rows = rows[~np.isnan(readings.numbers[rows])]
        try:
            factor, offset = self._to_channel(unit)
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
        match = _READING.fullmatch(tidy(text)) if len(text) < 100 else None
        if self._takes_words and not (match and match[1]):
            if re.fullmatch(r"#[A-Z/0]+[!?]|#+|-?inf", text):
                raise InputError(f"{text!r} is neither a number nor a grade.")
            if not (match and match[3] and (self._channel.unit or unit)):
                readings.words[row] = text
                return
        if text.lower() in NO_NUMBER:
            return
        if match is None:
            raise InputError(f"{text!r:.60} is not a number.")
        sign, number = match[1], self._numbers.parse(match[2].strip())
        if number in self._channel.missing:
            return
        if match[3] and (self._channel.calibrated or self._channel.unit is None):
            if unit is None:
                raise InputError(
                    f"{text!r:.60} is not a plain number, and the column has no unit to convert it to."
                )
            factor, offset = conversion(match[3], unit)
            number = number * factor + offset
        elif match[3]:
            unit = match[3]
        factor, offset = self._to_channel(unit)
        if not np.isfinite(value := number * factor + offset):
            raise InputError("the value is too large.")
        if not sign:
            readings.numbers = (
                readings.numbers if readings.numbers.flags.writeable else readings.numbers.copy()
            )
            readings.numbers[row] = value
        elif self._channel.rate:
            raise InputError(f"{text!r:.60} is a bound, and a sampled signal takes only numbers.")
        elif re.fullmatch(r"[<>≤≥=\s]+[-+.0-9eE]+", text) and value == _as_float(match[2]):
            readings.words[row] = text
        else:
            readings.words[row] = f"{sign.translate(_REVERSED) if factor < 0 else sign}{value:.12g}"


def _as_float(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
