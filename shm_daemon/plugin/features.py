"""Plugins that follow the stream of records and remember something of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from shm_daemon.arrays import Array, State
from shm_daemon.plugin.base import ChannelInfo, Plugin, SettingsT
from shm_daemon.plugin.records import Record


@dataclass(frozen=True)
class Notice:
    """The state of a named condition. The monitor turns each change of state into an alert."""

    name: str
    firing: bool
    summary: str
    channel: str | None = None
    once: bool = False
    """It tells of an event, not a lasting state, and resolves by itself an hour after the last like it."""


@dataclass(frozen=True)
class Evidence:
    """Data that a model scores itself, in `Model.likelihoods`."""

    time: int
    kind: str
    data: Array
    """One dimension, any length. Reduce it first: it is checkpointed, and scored many times."""


@dataclass(frozen=True)
class Waveform:
    """Samples around an event, which are kept for good. NaN is no sample."""

    event: int
    """The time of the event's own readings."""
    channel: str
    start: int
    rate: float
    values: Array
    unit: str | None = None


@dataclass
class Findings:
    """What a record gave rise to."""

    records: list[Record] = field(default_factory=list)
    """Values of the channels named in `produces`."""
    notices: list[Notice] = field(default_factory=list)
    evidence: list[Evidence] = field(default_factory=list)
    """For the model's own filter; features have none."""
    predictions: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By channel, the mean and deviation expected of this record's reading, shown beside it."""
    unused: dict[str, str] = field(default_factory=dict)
    """By channel, why this record's reading could not be used; it becomes the reading's `flag`."""
    waveforms: list[Waveform] = field(default_factory=list)


class Processor(Plugin[SettingsT]):
    """Deterministic: no clock, socket or global generator, and all that it remembers is in `state`."""

    sees_every_peak: ClassVar[bool] = False
    """True if no reading of its channels may be held back or dropped as a spike, unless the file says so."""

    def consumes(self) -> frozenset[str]:
        """The channels that it reads."""
        return frozenset()

    def produces(self) -> Mapping[str, ChannelInfo]:
        """The channels that it makes."""
        return {}

    def process(self, record: Record) -> Findings:
        """Takes each record that has one of its channels, and each action that targets it.

        Records come in order of arrival, which may not be that of time. Faulty readings are left out.
        A channel with a rate brings blocks or single numbers.
        """
        return Findings()

    def tick(self, time: int) -> Findings:
        """Time has come this far with no reading: the daemon's clock, or a row with only a time."""
        return Findings()

    def finish(self) -> Findings:
        """The end of a replay: close what is still open."""
        return Findings()

    def learned(self) -> Mapping[str, Any] | None:
        """What it has learned, as JSON data for the status document. It is asked often, so keep it ready."""
        return None

    def state(self) -> State:
        """May share arrays with the plugin: the caller copies what it keeps."""
        return {}

    def restore(self, state: State) -> None:
        """Makes a new instance continue exactly as the one that gave `state` would."""


class Feature(Processor[SettingsT]):
    """Turns raw channels into new channels. Entry point group `shm_daemon.features`."""
