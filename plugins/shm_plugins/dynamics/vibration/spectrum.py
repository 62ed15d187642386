"""A window reduced to its cross-spectrum, averaged in narrow bins. Its size does not grow with the window.

Each stretch without a gap is tapered and transformed by itself. Tapers and bins blur the spectrum, so each
bin also records its blur, for the model's spectrum to be blurred alike.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np
from scipy.special import digamma

from shm_daemon.arrays import Indices, Mask
from shm_daemon.plugin import Array
from shm_plugins.signals.windows import Complex, Window, detrended, runs

_RAMP = 0.1
"""The share of a stretch that is tapered at each end."""
_SHORTEST_STRETCH = 50
_LEAST_BINS = 12
_HUM = 15


@dataclass(frozen=True)
class Spectrum:
    sensors: Indices
    """Those that the window had."""
    scales: Array
    """(sensors,): the readings were divided by these."""
    frequencies: Array
    """(bins,), in rad/s."""
    counts: Array
    """The number of independent periodograms that each bin is worth."""
    blur_variance: Array
    """Of the blurring kernel, in (rad/s)²."""
    blur_width: Array
    """One over the kernel's peak, in rad/s."""
    density: Complex
    """(bins, sensors, sensors)."""

    def expected_deviance(self) -> float:
        """The mean of Σ n (tr S⁻¹Ŝ − log det S⁻¹Ŝ − sensors) when Ŝ is complex Wishart about S."""
        counts = self.counts[:, None]
        return float(np.sum(counts * (np.log(counts) - digamma(counts - np.arange(len(self.sensors))))))

    def flat(self) -> Array:
        bins = self.frequencies, self.counts, self.blur_variance, self.blur_width
        table = np.column_stack([*bins, real_form(self.density).reshape(len(self.counts), -1)])
        return np.concatenate([[len(self.sensors)], self.sensors, self.scales, table.ravel()])

    @classmethod
    def from_flat(cls, data: Array) -> "Spectrum":
        size = int(data[0])
        table = data[1 + 2 * size :].reshape(-1, 4 + size**2)
        both = table[:, 4:].reshape(-1, size, size)
        frequencies, counts, variance, width = np.ascontiguousarray(table[:, :4].T)
        sensors, scales = data[1 : 1 + size].astype(int), data[1 + size : 1 + 2 * size]
        density = (both + both.mT) / 2 + 0.5j * (both - both.mT)
        return cls(sensors, scales, frequencies, counts, variance, width, density)


def real_form(hermitian: Complex) -> Array:
    """The symmetric real part plus the antisymmetric imaginary part, which loses nothing."""
    return np.asarray(hermitian.real + hermitian.imag)


@dataclass(frozen=True)
class Binning:
    band: tuple[float, float]
    """In Hz."""
    damping: float
    """Roughly the modes', and so the half width of a peak as a share of its frequency."""

    def edges(self, spacing: float, narrowest: float, taper_width: float) -> Indices | None:
        """Among a transform's ordinates, `spacing` rad/s apart. None if there are too few bins."""
        lowest, highest = max(2 * np.pi * self.band[0], 3 * taper_width), 2 * np.pi * self.band[1]
        narrowest, edges = max(narrowest, taper_width / spacing), [ceil(lowest / spacing)]
        resolution = min(max(0.75 * self.damping, 0.003), 0.015)
        while (edge := edges[-1] + ceil(max(narrowest, resolution * edges[-1]))) * spacing <= highest:
            edges.append(edge)
        return np.array(edges) if len(edges) > _LEAST_BINS else None


def measure(window: Window, binning: Binning) -> Spectrum | None:
    """None if too little of the window is there, or no sensor shows a resonance."""
    sensors, stretches = _usable(window.samples)
    if not stretches:
        return None
    length, size = window.samples.shape[1], len(sensors)
    tapers = [_taper(stretch.stop - stretch.start) for stretch in stretches]
    joined = np.concatenate(tapers)
    energy, spacing = float(joined @ joined), 2 * np.pi * window.rate / length
    worth = energy**2 / np.sum(joined**4) / length
    taper_width = 2 * np.pi * window.rate * energy / sum(float(taper.sum()) ** 2 for taper in tapers)
    taper_variance = window.rate**2 * np.sum(np.diff(joined) ** 2) / energy
    if (edges := binning.edges(spacing, (size + 1) / worth, taper_width)) is None:
        return None
    starts, widths = edges[:-1], np.diff(edges)
    density: Complex = np.zeros((len(starts), size, size), complex)
    periodogram = np.zeros((size, edges[-1]))
    for stretch, taper in zip(stretches, tapers, strict=True):
        transform = np.fft.rfft(detrended(window.samples[sensors, stretch]) * taper, length)[:, : edges[-1]]
        periodogram += np.abs(transform) ** 2
        for row, own in enumerate(transform):
            density[:, row] += np.add.reduceat(own * transform.conj(), starts, axis=1).T
    if (quiet := ~_humming(periodogram, edges, binning.damping, taper_width / spacing)).sum() < _LEAST_BINS:
        return None
    starts, widths = starts[quiet], widths[quiet]
    density = density[quiet] / (widths * energy * window.rate)[:, None, None]
    frequencies, powers = (starts + (widths - 1) / 2) * spacing, density.diagonal(0, 1, 2).real
    live = np.flatnonzero([_resonates(frequencies, power, widths * worth) for power in powers.T])
    if not len(live):
        return None
    scales = np.sqrt(powers[:, live].mean(axis=0))
    density = density[:, live][:, :, live] / np.outer(scales, scales)
    return Spectrum(
        sensors=sensors[live],
        scales=scales,
        frequencies=frequencies,
        counts=widths * worth,
        blur_variance=taper_variance + (widths**2 - 1) * spacing**2 / 12,
        blur_width=np.sqrt(taper_width**2 + (widths**2 - 1) * spacing**2),
        density=density + 1e-10 * np.eye(len(live)),  # two channels may be copies of each other
    )


def _humming(periodogram: Array, edges: Indices, damping: float, line_width: float) -> Mask:
    """The bins near a line that is far sharper than any mode, as from a machine. Widths are in ordinates."""
    humming = np.zeros(len(edges) - 1, dtype=bool)
    for start, stop in pairwise(edges.tolist()):
        half_width = damping * start
        reach = ceil(max(half_width, 10 * line_width, stop - start))
        floors = np.median(periodogram[:, max(start - reach, 0) : stop + reach], axis=1)
        height = np.max(periodogram[:, start:stop].max(axis=1) / np.maximum(floors, 1e-300))
        if height > _HUM * (1 + (reach / half_width) ** 2):
            skirt = line_width / _RAMP * (height / 1000) ** (1 / 6)
            humming |= (edges[1:] > start - skirt) & (edges[:-1] < stop + skirt)
    return humming


def _resonates(frequencies: Array, power: Array, counts: Array) -> bool:
    """A detached sensor still gives smooth noise, which would pass for a floor that stands still."""
    if not np.all((power > 0) & (power < np.inf)):
        return False
    octaves, logs = np.log2(frequencies), np.log(power * counts) - digamma(counts)
    weights = np.sqrt(counts - 0.5)  # one over the deviation of each logarithm
    smooth = np.polynomial.Polynomial.fit(octaves, logs, min(ceil(np.ptp(octaves)), 4), w=weights)
    return bool(np.mean((weights * (logs - smooth(octaves))) ** 2) > 1.2 + 6 / np.sqrt(len(logs)))


def _usable(samples: Array) -> tuple[Indices, list[slice]]:
    """The sensors, and the stretches that all of them have, that make the most readings."""
    present = np.isfinite(samples)
    best_first = np.argsort(-present.sum(axis=1), kind="stable")
    options = [
        (
            np.sort(best_first[:count]),
            [run for run in runs(shared) if run.stop - run.start >= _SHORTEST_STRETCH],
        )
        for count, shared in enumerate(np.logical_and.accumulate(present[best_first]), 1)
    ]
    return max(options, key=lambda option: len(option[0]) * sum(run.stop - run.start for run in option[1]))


def _taper(length: int) -> Array:
    along = (np.arange(length) + 0.5) / length
    return np.asarray(np.sin(np.pi / 2 * np.minimum(np.minimum(along, 1 - along) / _RAMP, 1)) ** 2)
