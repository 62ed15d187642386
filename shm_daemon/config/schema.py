"""The keys of the structure file, other than those that plugins add."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from shm_daemon.config.health_settings import ChannelHealth
from shm_daemon.config.input_settings import ChannelInput, StructureInput
from shm_daemon.config.message_settings import ChannelMessages
from shm_daemon.errors import InputError
from shm_daemon.plugin import Duration, Formula, Instant, Positive, Settings

Years = Annotated[float, Field(ge=0, le=1000)]


class Channel(ChannelInput, ChannelMessages, ChannelHealth):
    unit: str | None = None
    formerly: list[str] = Field(default_factory=list)
    """Its earlier names, whose readings are its own."""
    rate: Positive | None = None
    """Samples a second, for an evenly sampled signal."""
    inspection: bool = False
    """Rare, deliberate measurements: always used, kept exact and assessed at once."""
    max_age: Duration | None = None
    """How long a value still counts when the channel is a known input."""
    future: Formula | None = None
    """A known input's value in forecasts: a number, an expression of `age`, or "latest"."""


class LimitSettings(Settings):
    margin: Formula | None = None
    """Failure where this is negative."""
    probability: Formula | None = None
    """The probability of failure in the period, given the parameters."""
    period: Literal["instant", "cumulative", "annual"] = "instant"
    survived: bool = False
    """For a cumulative margin: take it as known that the limit has not been reached until now."""
    alert_below_beta: float | None = Field(None, gt=-7, lt=7)
    alert_above_probability: float | None = Field(None, gt=1e-12, lt=1 - 1e-12)
    alert_ahead_years: Years = 0
    """Alert on the worst value between now and then."""
    severity: Literal["warning", "critical"] = "critical"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.margin is None) == (self.probability is None):
            raise InputError("give either margin or probability.")
        levels = (self.alert_below_beta, self.alert_above_probability)
        if None not in levels:
            raise InputError("give alert_below_beta or alert_above_probability, not both.")
        if self.alert_ahead_years and levels == (None, None):
            raise InputError("alert_ahead_years needs alert_below_beta or alert_above_probability.")
        if self.survived and (self.period != "cumulative" or self.margin is None):
            raise InputError('survived needs a margin with period = "cumulative".')
        return self


class ObservationSettings(Settings):
    of: Formula
    """What the channel measures."""
    error: str = "normal"


class ModelSettings(Settings):
    type: str
    filter: Literal["particle", "kalman"] | None = None
    particles: int | None = Field(None, ge=100, le=2_000_000)
    parameters: dict[str, Any] = Field(default_factory=dict)
    correlations: list[tuple[str, str, Annotated[float, Field(gt=-1, lt=1)]]] = Field(default_factory=list)
    define: dict[str, Formula] = Field(default_factory=dict)
    observe: dict[str, dict[str, Any]] = Field(default_factory=dict)
    limits: dict[str, dict[str, Any]] = Field(default_factory=dict)


class StructureSettings(StructureInput):
    name: str | None = None
    """By default the file's stem."""
    formerly: list[str] = Field(default_factory=list)
    """Its earlier names, oldest first, whose history it carries on."""
    description: str = ""
    built: Instant
    """Age zero."""
    timezone: str = "UTC"
    """For times without an offset."""
    forecast_years: list[Years] = Field(default_factory=list)
    assess_every: Duration = Field("10 s")  # type: ignore[assignment]
    keep_raw: Duration | None = None
    """How long the daemon keeps the samples of channels with a rate; by default for good."""
    seed: int = Field(0, ge=0)
    channels: dict[str, Channel] = Field(default_factory=dict)
    features: dict[str, dict[str, Any]] = Field(default_factory=dict)
    models: dict[str, dict[str, Any]] = Field(default_factory=dict)
