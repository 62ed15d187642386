"""One channel's health: sorts its readings into usable and faulty, and raises its alerts."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from shm_daemon.arrays import Array, Mask, State
from shm_daemon.config.schema import Channel
from shm_daemon.monitor.sensors.absurd import is_absurd
from shm_daemon.monitor.sensors.pace import Pace
from shm_daemon.monitor.sensors.series import DOUBT, USE, Rules, Series
from shm_daemon.monitor.sensors.signal import Signal
from shm_daemon.monitor.sensors.timing import Timing
from shm_daemon.plugin import SECOND, Notice, Record, Value, format_time

_HUGE = 1e30
"""Loggers write numbers beyond this for "overflow"."""
_LOWEST = {"Hz": 0.0, "K": 0.0, "degC": -273.15, "°C": -273.15, "degF": -459.67, "°F": -459.67}
_GOOD_RUN = 10
"""Sound readings in a row that clear an alert about a fault that comes and goes."""
_QUESTION = "unexpected_reading"
_ADVICE = {
    "out_of_range": "is outside the possible range, and is not used. If it is real, set range",
    "clipped": "is at the end of the sensor's scale: the true value may be further out",
    "spike": "is a spike, and is not used. If such peaks are real, set spike_size",
    "stuck": "keeps repeating, and is not used. If that is normal, set stuck_after",
}


@dataclass(frozen=True, slots=True)
class Screened:
    """Every reading that arrives is in exactly one of these, as either usable or faulty."""

    record: Record
    """With only the usable readings. In a block, a faulty sample is NaN."""
    faulty: Mapping[str, tuple[Value, str]] = field(default_factory=dict)
    """By channel, the reading and its flag. In a block, the usable samples are NaN."""


class Uses(NamedTuple):
    """Who reads a channel, which decides what may be done to its readings."""

    observed: bool
    """A model's `observe`, which weighs wild readings itself and understands bounds."""
    known_input: bool
    """An expression, which needs each value at once."""
    counted: bool
    """A plugin to which the peaks matter."""
    watched: bool = False
    """A baseline, which would want to know of a leap at once."""
    condition: bool = False
    """A model, as the weather or a water level."""
    triggered: bool = False
    """A trigger or an event, for which a lone peak is the very thing to be caught."""


class SensorCheck:
    def __init__(self, name: str, settings: Channel, uses: Uses, notify: Callable[[Notice], None]) -> None:
        self._name, self._settings, self._uses, self._notify = name, settings, uses, notify
        self._range = settings.range or (_LOWEST.get(settings.unit or "", -_HUGE), _HUGE)
        skipped = settings.skip_checks
        self._scale = (None if "clipped" in skipped else settings.clips_at) or (-math.inf, math.inf)
        urgent = uses.observed or uses.known_input or uses.triggered
        spike_size = settings.spike_size or (math.inf if uses.observed or uses.triggered else None)
        self._rules = Rules(
            spike_size=math.inf if "spike" in skipped else spike_size,
            stuck_after=math.inf if "stuck" in skipped else settings.stuck_after,
            finds_clipping="clipped" not in skipped and settings.clips_at is None,
            peaks_matter=uses.counted or urgent or settings.rate is not None,
            steps_matter=uses.watched,
        )
        self._holds_wild = not urgent or settings.spike_size is not None
        self.pace, self._series, self._signal = Pace(), Series(), Signal()
        self.timing = Timing()
        self.offsets: list[tuple[int, float]] = []
        self.held: list[tuple[int, Any, str | None]] = []
        """The time, value and note of each reading that waits for a verdict."""
        self.firing: dict[str, int] = {}
        """By kind of fault, the sound readings that its alert still needs."""

    def offset(self, time: int) -> float:
        position = bisect_right(self.offsets, (time, math.inf))
        return self.offsets[position - 1][1] if position else 0.0

    def number(self, record: Record, raw: float, out: list[Screened]) -> Value | None:
        """What to pass on in the record, if anything. All else is added to `out`."""
        value = raw - self.offset(record.time) if self.offsets else raw
        side = (raw >= self._scale[1]) - (raw <= self._scale[0])
        if not self._range[0] <= raw <= self._range[1]:
            verdict = "out_of_range"
        elif side:
            verdict = "clipped"
        elif self._settings.inspection:
            verdict = USE
        elif not self._settings.range and is_absurd(
            value, self._settings.unit, self._uses.condition, self._series
        ):
            verdict = "out_of_range"
        else:
            wild = self._series.wild[:1]
            before = self._series.time or 0
            earlier, verdict = self._series.see(record.time, value, self._rules)
            side = self._series.side
            if self.held and earlier != DOUBT:
                out += self.release(earlier)
            elif earlier == "spike":
                self._question(before, wild[0])
        if verdict == USE:
            if self.firing:
                self._recover(_GOOD_RUN if self._settings.inspection else 1)
            return value
        if verdict == DOUBT:
            if not (self._holds_wild if self._series.wild else not self._rules.peaks_matter):
                return value
            self.held.append((record.time, value, record.note))
            if self._series.wild and self._uses.watched and "spike" not in self.firing:
                summary = (
                    f"{self._cite(record.time, value)} is a leap. The next readings will show if it lasts."
                )
                self._notify(Notice(_QUESTION, True, summary, self._name))
            return None
        self._raise(verdict, record.time, value)
        if verdict == "clipped" and self._uses.observed:
            return f"{'>' if side > 0 else '<'}{value!r}"
        if verdict == "clipped" and self._rules.peaks_matter:
            return value  # leaving it out would hide the peak altogether
        out.append(self._faulty(record.time, value, record.note, verdict))
        return None

    def block(self, record: Record, raw: Array, out: list[Screened]) -> Array | None:
        """As `number`, for a block of samples."""
        step = SECOND / (self._settings.rate or 1.0)
        values = raw
        if self.offsets:
            starts, sizes = zip(*self.offsets, strict=True)
            times = record.time + np.rint(step * np.arange(len(raw))).astype(np.int64)
            values = raw - np.array([0.0, *sizes])[np.searchsorted(starts, times, side="right")]
        faults, waiting = self._block_faults(raw, values, out)
        if not faults and waiting is None:
            if self.firing:
                self._recover(len(raw) // _GOOD_RUN + 1)
            return values
        usable = values.copy()
        if waiting is not None:
            self.held.append((record.time + round(waiting * step), usable[waiting:].copy(), record.note))
            usable = usable[:waiting]
        for kind, mask in faults.items():
            where = np.flatnonzero(mask[: len(usable)])
            if not len(where):
                continue
            self._raise(kind, record.time + round(where[0] * step), float(values[where[0]]))
            if kind != "clipped":
                faulty = np.where(mask[: len(usable)], usable, np.nan)
                out.append(self._faulty(record.time, faulty, record.note, kind))
                usable[where] = np.nan
            elif self._uses.observed and not self._uses.counted:
                middle = np.mean(self._scale) if self._settings.clips_at else np.nanmean(raw)
                for index in where.tolist():
                    upper = raw[index] >= self._scale[1] or self._scale[0] < raw[index] > middle
                    bound = {self._name: f"{'>' if upper else '<'}{float(values[index])!r}"}
                    out.append(
                        Screened(replace(record, time=record.time + round(index * step), values=bound))
                    )
                usable[where] = np.nan
        return None if np.isnan(usable).all() else usable

    def _block_faults(
        self, raw: Array, values: Array, out: list[Screened]
    ) -> tuple[dict[str, Mask], int | None]:
        """The faulty samples by kind, and the position of a last sample that must wait for the next block."""
        faults: dict[str, Mask] = {}
        if not len(raw):
            return faults, None
        low, high = raw.min(), raw.max()
        sound: Any = slice(None)
        if not (
            self._range[0] <= low and high <= self._range[1] and self._scale[0] < low < self._scale[1] > high
        ):
            outside = (raw < self._range[0]) | (raw > self._range[1])
            clipped = ((raw <= self._scale[0]) | (raw >= self._scale[1])) & ~outside
            faults = {
                kind: mask for kind, mask in (("out_of_range", outside), ("clipped", clipped)) if mask.any()
            }
            sound = ~(outside | clipped | np.isnan(raw))
        samples = values[sound]
        if self._settings.inspection or not len(samples):
            return faults, None
        if self.held:
            spike = self._signal.is_spike(float(np.ravel(self.held[0][1])[0]), float(samples[0]))
            out += self.release("spike" if spike else USE)
        waits = (
            self._holds_wild and samples[-1] == values[-1] and self._signal.ends_wildly(samples, self._rules)
        )
        if len(judged := samples[: len(samples) - waits]):
            for kind, mask in self._signal.see(judged, self._rules).items():
                faults[kind] = np.zeros(len(raw), bool)
                faults[kind][np.arange(len(raw))[sound][: len(judged)]] = mask
        return faults, len(raw) - 1 if waits else None

    def release(self, verdict: str) -> list[Screened]:
        held, self.held = self.held, []
        if self._uses.watched:
            outcome = "It is passed on as real." if verdict == USE else "It was the sensor's fault."
            self._notify(Notice(_QUESTION, False, outcome, self._name))
        if verdict == USE:
            return [Screened(Record(time, {self._name: value}, note=note)) for time, value, note in held]
        self._raise(verdict, held[0][0], float(np.ravel(held[0][1])[0]))
        return [self._faulty(*entry, verdict) for entry in held]

    def review(self, now: int, closing: bool) -> list[Screened]:
        """Notices silence, and lets go of readings whose successors are overdue."""
        if self.pace.heard is None:
            self.pace.heard = now if self._settings.silent_after else None
            return []
        self.notice_silence(now)
        if self.held and (closing or now - self.pace.heard > 3 * self.pace.usual):
            self._series.give_up()
            return self.release(USE)
        return []

    def notice_silence(self, now: int) -> None:
        heard, settings = self.pace.heard, self._settings
        if heard is None or now - heard <= (settings.silent_after or 3 * self.pace.usual):
            return
        patience = settings.silent_after or (math.inf if settings.inspection else self.pace.patience())
        if now - heard > patience and "silent" not in settings.skip_checks and "silent" not in self.firing:
            self.fire("silent", f"{self._name} has sent nothing since {format_time(heard)}.")

    def fire(self, kind: str, summary: str) -> None:
        self.firing[kind] = 1 if kind == "stuck" else _GOOD_RUN
        self._notify(Notice(f"sensor_{kind}", True, summary, self._name))

    def resolve(self, kind: str, summary: str) -> None:
        if self.firing.pop(kind, None) is not None:
            self._notify(Notice(f"sensor_{kind}", False, summary, self._name))

    def _raise(self, kind: str, time: int, value: float) -> None:
        self.fire(kind, f"{self._cite(time, value)} {_ADVICE[kind]}.")

    def _question(self, time: int, value: float) -> None:
        advice = "looks like a spike, but was used. If it cannot be real, withdraw it and set range"
        self.fire("spike", f"{self._cite(time, value)} {advice}.")

    def _cite(self, time: int, value: float) -> str:
        unit = f" {self._settings.unit}" if self._settings.unit else ""
        return f"{self._name} = {value:.5g}{unit} at {format_time(time)}"

    def _recover(self, count: int) -> None:
        for kind in list(self.firing):
            self.firing[kind] -= count
            if self.firing[kind] <= 0:
                self.resolve(kind, "Its readings are sound again.")

    def _faulty(self, time: int, value: Value, note: str | None, flag: str) -> Screened:
        return Screened(Record(time, note=note), {self._name: (value, flag)})

    def state(self) -> State:
        return {
            "pace": asdict(self.pace),
            "timing": asdict(self.timing),
            "series": asdict(self._series),
            "signal": asdict(self._signal),
            "offsets": [list(entry) for entry in self.offsets],
            "held": [list(entry) for entry in self.held],
            "firing": [list(entry) for entry in self.firing.items()],
        }

    def restore(self, state: State) -> None:
        self.pace, self._series = Pace(**state["pace"]), Series(**state["series"])
        self._signal, self.timing = Signal(**state["signal"]), Timing(**state.get("timing", {}))
        self.offsets = [(time, size) for time, size in state["offsets"]]
        self.held = [(time, value, note) for time, value, note in state["held"]]
        self.firing = dict(state["firing"])
