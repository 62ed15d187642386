"""A house beside a quarry, with a recorder that sends only the seconds around each blast."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import DAY, SECOND, Array, Record, Scenario, parse_time

_FIRST = "2024-03-04T11:30"
_RATE, _SECONDS, _LEAD_SECONDS = 500, 6, 1
_AXES = {"radial": 1.0, "transverse": 0.55, "vertical": 0.75}
"""Each one's share of the strongest."""
_BLASTS = (
    (0, 3.1, 31), (2, 4.4, 27), (4, 2.6, 42), (7, 7.5, 46), (9, 3.8, 24), (11, 4.9, 22),
    (14, 3.3, 35), (16, 5.6, 19), (18, 4.1, 28), (21, 7.2, 8),
)  # fmt: skip
"""The day, the peak in mm/s and the frequency in Hz. The last is not the strongest, but it is slow."""
_NOISE = 0.02

_STRUCTURE = f"""\
# A house beside a quarry. The levels are ILLUSTRATIVE: take yours from the code that applies.
description = "A house beside a quarry (simulated)"
built = 2024-01-01

[channels]   # a geophone on the foundation, which is quiet between blasts
radial = {{ unit = "mm/s", rate = {_RATE}, silent_after = "7 d" }}
transverse = {{ unit = "mm/s", rate = {_RATE}, silent_after = "7 d" }}
vertical = {{ unit = "mm/s", rate = {_RATE}, silent_after = "7 d" }}

[features.blast]   # gives blast_peak, blast_frequency and blast_duration, and keeps each waveform
type = "events"
channels = ["radial", "transverse", "vertical"]
above = 1
before = "0.5 s"
after = "2 s"

[triggers.complaints]
of = "blast_peak"
above = 6
severity = "warning"

# A house takes fast shaking better than slow: 5 mm/s up to 10 Hz, 15 at 50 Hz and 20 from 100 Hz.
[triggers.house]
of = "blast_peak / (5 + clip(blast_frequency - 10, 0, 40) / 4 + clip(blast_frequency - 50, 0, 50) / 10)"
above = 1
severity = "critical"
"""


def _shaking(generator: np.random.Generator, peak: float, frequency: float) -> Array:
    """A wave that builds up within a few cycles and dies away."""
    cycles = frequency * np.maximum(np.arange(_SECONDS * _RATE) / _RATE - _LEAD_SECONDS, 0)
    phases = generator.uniform(0, 2 * np.pi, 2)
    wave = np.sin(2 * np.pi * cycles + phases[0]) + 0.3 * np.sin(2 * np.pi * 1.9 * cycles + phases[1])
    wave *= cycles * np.exp(-cycles / 2.5)
    return np.asarray(generator.normal(peak * wave / np.abs(wave).max(), _NOISE)).round(3)


class BlastSite(Scenario):
    """A house beside a quarry: each blast's waveform, and a limit that varies with frequency."""

    demo_seconds = 20

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator = np.random.default_rng(seed)
        for day, peak, frequency in _BLASTS:
            time = parse_time(_FIRST) + day * DAY + int(generator.integers(3600)) * SECOND
            axes = {name: _shaking(generator, share * peak, frequency) for name, share in _AXES.items()}
            yield Record(time, axes)
