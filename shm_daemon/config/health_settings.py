"""Keys that say what a healthy sensor does."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from shm_daemon.errors import InputError
from shm_daemon.plugin import Duration, Positive, Settings


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise InputError("give the lower end first, like [-40, 80]; -inf or inf leaves an end open.")
    return ends


End = Annotated[float, Field(allow_inf_nan=True)]
Interval = Annotated[tuple[End, End], AfterValidator(_ordered)]


class ChannelHealth(Settings):
    """Part of `channels.NAME`."""

    range: Interval | None = None
    """The lowest and highest readings that are physically possible. Others are faults."""
    clips_at: Interval | None = None
    """The ends of the sensor's scale. A reading there means "at least this much"."""
    spike_size: Positive | None = None
    """A brief excursion larger than this is a fault. By default it is judged from the channel's past."""
    stuck_after: int | None = Field(None, ge=2)
    """This many equal readings in a row are a fault. By default it is judged from the channel's past."""
    silent_after: Duration | None = None
    """This long without a reading is a fault. By default it is judged from the channel's past."""
    clock_tolerance: Duration = Field("1 d")  # type: ignore[assignment]
    """How far a logger's clock may be from the daemon's before its readings are not used."""
    skip_checks: list[Literal["silent", "stuck", "spike", "clipped", "clock"]] = Field(default_factory=list)
    """Faults not to look for, because the channel behaves so when it is healthy."""
