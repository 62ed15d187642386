"""The daemon's time: the host's clock, except that a leap is not believed at once."""

import threading
import time
from collections.abc import Callable

from shm_daemon.plugin import SECOND, format_time

LEAP = 60 * SECOND
"""A smaller step is an ordinary correction."""
_BELIEVED_AFTER = 120 * SECOND
"""Time services mend a false step within a poll or two, which are about a minute apart."""


def running_time() -> int:
    """Microseconds on a clock that cannot be set. Where it can, it counts the host's sleep too."""
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000


class SteadyClock:
    """After a leap it runs on from the time before, until the new time has lasted."""

    def __init__(self, host: Callable[[], int], running: Callable[[], int]) -> None:
        self._host, self._running, self._lock = host, running, threading.Lock()
        self._offset = host() - running()
        self._doubted: tuple[int, int] | None = None
        """The offset since the leap, and the running time at which it was first seen."""
        self.news: list[str] = []
        """What people have yet to be told."""

    def __call__(self) -> int:
        with self._lock:
            host, running = self._host(), self._running()
            offset, steady = host - running, running + self._offset
            if abs(offset - self._offset) > LEAP:
                if self._doubted is None or abs(offset - self._doubted[0]) > LEAP:
                    self._doubted = (offset, running)
                    self.news.append(
                        f"The host's clock leapt from {_shown(steady)} to {_shown(host)}. The daemon keeps "
                        f"to the earlier time unless the new one lasts {_BELIEVED_AFTER // SECOND} s. Check "
                        "the time service."
                    )
                if running - self._doubted[1] < _BELIEVED_AFTER:
                    return steady
                self.news.append(f"The host's new time has lasted, so the daemon's moves to {_shown(host)}.")
            self._offset, self._doubted = offset, None
            return host


def _shown(moment: int) -> str:
    return format_time(moment // SECOND * SECOND)
