"""The dominant frequency of an event."""

import numpy as np

from shm_daemon.plugin import Array

_STRONG = 0.1
"""Of the peak. The long quiet around a brief event is left out, or its slow noise would win the spectrum."""
_PADDING, _FEWEST_LINES = 8, 4096
"""Zeros are added to read the spectrum between its own lines."""


def dominant_frequency(samples: Array, rate: float) -> float:
    """Where the amplitude spectrum of the strong part of one axis is highest, in Hz."""
    sizes = np.fmax(np.abs(samples), 0)
    first, last = np.flatnonzero(sizes >= _STRONG * sizes.max())[[0, -1]]
    margin = (last - first) // 2 + 1
    part = samples[max(first - margin, 0) : last + margin + 1]
    length = max(1 << int(_PADDING * len(part)).bit_length(), _FEWEST_LINES)
    spectrum = np.abs(np.fft.rfft(np.nan_to_num(part - np.nanmean(part)), length))
    return float(spectrum.argmax() * rate / length)
