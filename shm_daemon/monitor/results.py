"""The rows that a monitor gives out. Each class is one data set, and its fields are the columns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, NewType

from shm_daemon.arrays import Array

Time = NewType("Time", int)
"""Marks a column as microseconds since 1970."""


class ReliabilityRow(NamedTuple):
    time: Time
    model: str
    limit_state: str
    period: str
    horizon_years: float
    probability: float
    beta: float
    cov: float
    below_floor: bool
    method: str | None = None
    """Which estimator answered; None in rows of format 1."""
    doubt: str | None = None
    """Why the number cannot be relied on, as a sentence; None if it can."""


class ParameterRow(NamedTuple):
    time: Time
    model: str
    name: str
    mean: float
    sd: float
    q05: float
    q50: float
    q95: float


class PredictionRow(NamedTuple):
    time: Time
    model: str
    name: str
    horizon_years: float
    mean: float | None
    """This and the other numbers are None if the quantity has no value at all, and `doubt` then says so."""
    sd: float | None
    q05: float | None
    q50: float | None
    q95: float | None
    doubt: str | None


class FilterRow(NamedTuple):
    time: Time
    model: str
    ess: float | None
    resamples: int
    acceptance: float | None
    log_evidence: float
    history_error: float


class AlertRow(NamedTuple):
    time: Time
    name: str
    model: str | None
    channel: str | None
    state: str
    summary: str
    severity: str | None = None
    """`critical` or `warning`; None in rows of format 1."""


class ReadingRow(NamedTuple):
    time: Time
    channel: str
    value: float | None
    text: str | None = None
    flag: str | None = None
    predicted: float | None = None
    predicted_sd: float | None = None
    note: str | None = None
    author: str | None = None
    received: Time | None = None
    """When an inspection was reported."""


class RejectedRow(NamedTuple):
    time: Time
    source: str
    reason: str
    payload: str


class ActionRow(NamedTuple):
    time: Time
    action: str
    target: str | None
    value: float | None
    note: str | None
    author: str | None = None
    received: Time | None = None


class LifeRow(NamedTuple):
    time: Time
    model: str
    limit_state: str
    alert_time: Time | None
    q05_years: float | None
    q50_years: float | None
    q95_years: float | None


class WaveformRow(NamedTuple):
    time: Time
    """Of the event."""
    feature: str
    channel: str
    unit: str | None
    start: Time
    rate: float
    values: list[float]


DATASETS: dict[str, type[Any]] = {
    "reliability": ReliabilityRow,
    "parameters": ParameterRow,
    "filter": FilterRow,
    "alerts": AlertRow,
    "readings": ReadingRow,
    "rejected": RejectedRow,
    "actions": ActionRow,
    "forecasts": ReliabilityRow,
    "life": LifeRow,
    "predictions": PredictionRow,
    "fans": PredictionRow,
    "waveforms": WaveformRow,
}


@dataclass(frozen=True, slots=True)
class ReadingBlock:
    """Evenly spaced rows of `readings`, kept as an array. NaN is no reading."""

    time: int
    channel: str
    rate: float
    values: Array
    flag: str | None = None


@dataclass
class Results:
    rows: dict[str, list[Any]] = field(default_factory=lambda: {name: [] for name in DATASETS})
    """By data set. `readings` holds `ReadingBlock`s among its rows."""
    size: int = 0

    def add(self, dataset: str, *rows: Any) -> None:
        self.rows[dataset] += rows
        self.size += len(rows)

    def add_block(self, block: ReadingBlock) -> None:
        self.rows["readings"].append(block)
        self.size += len(block.values) // 8 + 1  # an array costs far less memory than rows do
