"""The three-point rainflow count of ASTM E1049, in a form that can stop and resume at any sample.

The residue holds the reversals that are still open. Its last point is the signal's latest extreme, which
may yet move further. That can only lengthen the newest range, so a cycle that it closes stays closed.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from shm_daemon.plugin import Array


def count(residue: Array, samples: Array) -> tuple[Array, Array, Array]:
    """The ranges that `samples` close, their counts (1 or 0.5), and the new residue. NaN is passed over."""
    size = len(residue) + len(samples)
    stack, ranges, counts = np.empty(size), np.empty(size), np.empty(size)
    stack[: len(residue)] = residue
    height, found = _compiled()(np.array(samples, dtype=float), stack, len(residue), ranges, counts)
    return ranges[:found], counts[:found], stack[:height].copy()


def close(residue: Array) -> tuple[Array, Array]:
    """The residue as half cycles."""
    ranges = np.abs(np.diff(residue))
    return ranges, np.full(len(ranges), 0.5)


def _count(samples: Array, stack: Array, height: int, ranges: Array, counts: Array) -> tuple[int, int]:
    found = 0
    for sample in samples:
        if sample != sample or (height and sample == stack[height - 1]):
            continue
        if height < 2 or (sample > stack[height - 1]) != (stack[height - 1] > stack[height - 2]):
            height += 1
        stack[height - 1] = sample
        while height > 2:
            previous = abs(stack[height - 2] - stack[height - 3])
            if abs(sample - stack[height - 2]) < previous:
                break
            ranges[found] = previous
            if height == 3:  # the range holds the starting point
                counts[found], stack[0], height = 0.5, stack[1], 2
            else:
                counts[found], height = 1.0, height - 2
            stack[height - 1] = sample
            found += 1
    return height, found


@cache
def _compiled() -> Callable[..., tuple[int, int]]:
    import numba

    compiled: Callable[..., tuple[int, int]]
    try:
        compiled = numba.njit(cache=True)(_count)
    except RuntimeError:  # a read-only installation has nowhere to keep compiled code
        compiled = numba.njit(_count)
    return compiled
