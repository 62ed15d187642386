"""Cuts long blocks into parts."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from shm_daemon.config.schema import Channel
from shm_daemon.errors import InputError
from shm_daemon.plugin import SECOND, Record, Value


def split(record: Record, channels: Mapping[str, Channel], longest: int | None) -> list[tuple[Record, int]]:
    """Records that span about `longest` microseconds at most, in order, each with the time of its end."""
    steps: dict[str, float] = {}
    for name, value in record.values.items():
        if isinstance(value, np.ndarray) and value.ndim:
            if not (rate := channels[name].rate):
                raise InputError(f"a block needs a rate. Set channels.{name}.rate.")
            steps[name] = SECOND / rate
        elif type(value) is not float and not isinstance(value, str):
            return split(replace(record, values={**record.values, name: float(value)}), channels, longest)
    if not steps:
        return [(record, record.time)]
    parts: dict[int, dict[str, Value]] = {}
    ends: dict[int, int] = {}
    for name, value in record.values.items():
        if not isinstance(value, np.ndarray):
            parts.setdefault(record.time, {})[name] = value
            continue
        length = math.ceil(longest / steps[name]) if longest else max(len(value), 1)
        for first in range(0, len(value), length):
            start, block = record.time + round(first * steps[name]), value[first : first + length]
            parts.setdefault(start, {})[name] = block
            ends[start] = max(ends.get(start, start), start + round((len(block) - 1) * steps[name]))
    return [
        (replace(record, time=start, values=parts[start]), ends.get(start, start)) for start in sorted(parts)
    ]
