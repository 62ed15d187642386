"""The keys of a dynamic model's `vibration` table."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from shm_daemon.plugin import InputError, Positive, Settings
from shm_plugins.signals.windows import WindowSettings


class KalmanSettings(Settings):
    noise: Positive | dict[str, Positive]
    """The deviation of a sensor's noise in its channel's unit: one for all, or one for each channel."""
    force: NonNegativeFloat = 0
    """The deviation of an independent force on each mass, held through each step, in N."""
    displacement_step: NonNegativeFloat = 0
    """The deviation of a random change in each displacement at each step, in m."""
    velocity_step: NonNegativeFloat = 0
    """Likewise in each velocity, in m/s."""
    steps: Literal["exact", "euler"] = "exact"
    """How motion is carried from one sample to the next."""
    start: Literal["stationary", "rest"] = "stationary"
    """The motion one step before the very first sample. A record from rest is not detrended."""

    @model_validator(mode="after")
    def _is_excited(self) -> Self:
        if not (self.force or self.displacement_step or self.velocity_step):
            raise InputError("give force, displacement_step or velocity_step, or the model never moves.")
        return self


class VibrationSettings(WindowSettings):
    sensors: dict[str, str] = Field(min_length=1, max_length=16)
    """By channel, the response that it measures, such as "acceleration3"."""
    band: tuple[NonNegativeFloat, Positive] | None = None
    """Where the model is trusted, in Hz: by default from 0.1 Hz to 0.4 times the rate, or to 40 Hz."""
    excitation: Literal["forces", "ground"] = "forces"
    """Independent forces all over the structure, as from wind, or shaking of its base."""
    model_error: float = Field(0, ge=0, le=0.5)
    """The lasting relative deviation between each true stiffness and the one that best fits the vibration."""
    kalman: KalmanSettings | None = None
    """Known levels of excitation and noise, for the exact likelihood of the samples themselves."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.band and self.band[0] >= self.band[1]:
            raise InputError("band must give its lower frequency first.")
        if self.kalman and (self.band or self.excitation != "forces"):
            raise InputError("kalman uses every frequency and its own forces. Remove band and excitation.")
        noise = self.kalman and self.kalman.noise
        if isinstance(noise, dict) and noise.keys() != self.sensors.keys():
            raise InputError(f"kalman.noise must name exactly these channels: {', '.join(self.sensors)}.")
        return self
