"""Plays records at a multiple of real time."""

import time
from collections.abc import Iterable, Iterator

from shm_daemon.plugin import SECOND, Record, Rejection


def paced(items: Iterable[Record | Rejection], speed: float | None) -> Iterator[Record | Rejection]:
    """With no speed, as fast as they are asked for."""
    origin: tuple[int, float] | None = None
    for item in items:
        if speed and isinstance(item, Record):
            first, began = origin = origin or (item.time, time.monotonic())
            time.sleep(max(began + (item.time - first) / SECOND / speed - time.monotonic(), 0))
        yield item
