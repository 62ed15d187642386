"""CP-SENS: blocks of binary samples on `…/data`, described by JSON on `…/metadata`."""

import struct
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shm_daemon.plugin import SECOND, InputError
from shm_daemon.plugin.decoders import Decoder, Frame, expect, json_of
from shm_daemon.plugin.times import LATEST, to_datetime

_HEADER = struct.Struct("<HHQQQ")
"""Its own length, the metadata's version, seconds, nanoseconds, and samples since the start."""
_TYPES = {"float": "<f4", "float32": "<f4", "double": "<f8", "float64": "<f8"}
_MOST_STREAMS = 10_000
_MOST_AHEAD = 60 * SECOND


@dataclass
class _Run:
    """A device without a clock, since it last started counting."""

    start: int
    reached: dict[str, int] = field(default_factory=dict)
    """By stream, the microseconds from the start to its latest sample."""


class CpSens(Decoder):
    """CP-SENS accelerometers. The channel's topic ends in /data, and it needs a `rate`.

    The samples' type, unit and rate come from the topic beside it that ends in /metadata.
    """

    default_field = "samples"

    def __init__(self, memory: MutableMapping[str, Any]) -> None:
        super().__init__(memory)
        self._runs: dict[str, _Run] = {}

    def companions(self, topic: str) -> list[str]:
        stream, _, last = topic.rpartition("/")
        if not stream or last not in ("data", "+", "#"):
            raise InputError("a CP-SENS topic ends in /data, such as cpsens/daq/1/1/acc/raw/data.")
        return [f"{stream}/metadata"] if last == "data" else []

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        stream, _, last = topic.rpartition("/")
        if last == "metadata":
            if stream not in self.memory and len(self.memory) >= _MOST_STREAMS:
                raise InputError(f"there are over {_MOST_STREAMS} CP-SENS streams. Narrow the topic.")
            self.memory[stream] = _description(json_of(payload))
        elif last == "data":
            yield self._block(stream, payload, received)

    def _block(self, stream: str, payload: bytes, received: int) -> Frame:
        if (about := self.memory.get(stream)) is None:
            raise InputError(
                f"nothing has come on {stream}/metadata, so the samples' type and unit are unknown. "
                "Publish it as a retained message."
            )
        if len(payload) <= _HEADER.size:
            raise InputError(f"a CP-SENS block has a header of {_HEADER.size} bytes, and then samples.")
        length, _, seconds, nanoseconds, counter = _HEADER.unpack_from(payload)
        kind = np.dtype(about["type"])
        if not _HEADER.size <= length < len(payload) or (len(payload) - length) % kind.itemsize:
            raise InputError(
                f"{len(payload)} bytes are not a header of {length} and whole {kind.name} samples."
            )
        with np.errstate(invalid="ignore"):  # a signalling NaN is a missing sample like any other
            samples = np.frombuffer(payload, kind, offset=length).astype(float)
        first, end = (round(count / about["rate"] * SECOND) for count in (counter, counter + len(samples)))
        time = _microseconds(seconds, nanoseconds) if seconds else about["start"] and about["start"] + first
        relative = not time
        if relative:
            time = self._start(stream, end, received) + first
        if not 0 <= time <= LATEST:
            raise InputError("the header's time is outside the calendar.")
        units = {"samples": about["unit"]}
        return Frame({"samples": samples}, to_datetime(time), {}, units, about["rate"], relative)

    def _start(self, stream: str, end: int, received: int) -> int:
        """When the counter was zero. A device's streams share it, which keeps them in step."""
        device, implied = stream.rsplit("/", 3)[0], received - end
        run = self._runs.setdefault(device, _Run(implied))
        reached = run.reached.get(stream, 0)
        # A block sent again also steps back, but a new count must have begun after the old one ended.
        restarted = end < reached and implied > run.start + reached - SECOND
        if restarted or run.start - implied > _MOST_AHEAD:
            run = self._runs[device] = _Run(implied)
        run.reached[stream] = max(end, run.reached.get(stream, 0))
        return run.start


def _description(document: object) -> dict[str, Any]:
    metadata = expect(document, dict, "the metadata")
    data = expect(metadata.get("Data"), dict, "'Data'")
    if (kind := str(data.get("Type")).lower()) not in _TYPES:
        raise InputError(f"Data.Type is {kind!r:.60}, not float or double.")
    chain = expect(metadata.get("Analysis chain"), list, "'Analysis chain'")
    rate = expect(chain[0] if chain else None, dict, "the first of 'Analysis chain'").get("Sampling")
    if not isinstance(rate, int | float) or not 1e-6 < rate < 1e9:
        raise InputError(f"'Sampling' should be a rate in Hz, not {rate!r:.60}.")
    began = expect(metadata.get("TimeAtAquisitionStart", {}), dict, "'TimeAtAquisitionStart'")  # so spelt
    seconds, nanoseconds = began.get("Seconds"), began.get("Nanosec", 0)
    known = isinstance(seconds, int) and isinstance(nanoseconds, int) and seconds > 0
    start = _microseconds(began["Seconds"], nanoseconds) if known else 0
    return {"type": _TYPES[kind], "unit": str(data.get("Unit") or "")[:60], "rate": rate, "start": start}


def _microseconds(seconds: int, nanoseconds: int) -> int:
    """Some devices hold the seconds still and let the nanoseconds run on."""
    return seconds * SECOND + (nanoseconds + 500) // 1000
