"""Merges streams by time. Each is opened only when its first record is due."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

from shm_daemon.arrays import Array
from shm_daemon.plugin.records import Record, Rejection
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.files.blocks import block_record
from shm_daemon.sources.files.repeats import BlockRepeats, RowRepeats
from shm_daemon.sources.files.streams import Stream, join

_SHORTEST_PIECE = 10 * SECOND
_REPORT_EVERY = 1000


def _blocks(record: Record) -> dict[str, Array]:
    return cast("dict[str, Array]", record.values)


@dataclass
class _Cursor:
    stream: Stream
    items: Iterator[Record | Rejection] | None = None
    ahead: list[Record] = field(default_factory=list)

    def fill(self) -> Iterator[Rejection]:
        """Reads until two records wait, passing on the rejections before them."""
        self.items = self.items or iter(self.stream)
        while len(self.ahead) < 2 and (item := next(self.items, None)) is not None:
            if isinstance(item, Rejection):
                yield item
            else:
                self.ahead.append(item)

    @property
    def due(self) -> int:
        """One row stamped in 2099 must not hold back the rest of its file."""
        return min(self.ahead[0].time, self.ahead[-1].time)


def merged(
    streams: Sequence[tuple[int, Stream]], progress: Callable[[float], None] | None = None
) -> Iterator[Record | Rejection]:
    """`streams` has each one's first time. A stream's own order is kept."""
    cursors = [_Cursor(stream) for _, stream in streams]
    total = sum(stream.file.size for _, stream in streams)
    items = iter(streams[0][1]) if len(streams) == 1 else _interleaved(cursors, [time for time, _ in streams])
    reported, work = 0.0, 0
    for count, item in enumerate(items):
        yield item
        if progress:
            is_block = isinstance(item, Record) and not isinstance(
                next(iter(item.values.values()), 0.0), float
            )
            # The first reports come sooner, since a few slow rows may be all that there is time for.
            due = min(count, _REPORT_EVERY) + 5 * len(streams)
            if (work := work + (_REPORT_EVERY if is_block else 20)) >= due:
                done = sum(stream.done * stream.file.size for _, stream in streams) / max(total, 1)
                progress(reported := max(reported, done))
                work = 0
    if progress:
        progress(1.0)


def _interleaved(cursors: Sequence[_Cursor], first_times: Sequence[int]) -> Iterator[Record | Rejection]:
    several_files = len({cursor.stream.file for cursor in cursors}) > 1
    row_repeats, block_repeats = RowRepeats(), BlockRepeats()
    # At one time, rows come before blocks: they are the conditions under which the block was recorded.
    row_queue: list[tuple[int, int]] = []
    block_queue: list[tuple[int, int]] = []
    for index, time in enumerate(first_times):
        heapq.heappush(block_queue if cursors[index].stream.rate else row_queue, (time, index))

    while row_queue or block_queue:
        queue = (
            row_queue
            if row_queue and (not block_queue or row_queue[0][0] <= block_queue[0][0])
            else block_queue
        )
        due, index = heapq.heappop(queue)
        stream = cursors[index].stream
        until = row_queue[0][0] if row_queue and stream.rate else None
        record: Record | None = None
        taken = []
        while True:
            cursor = cursors[index]
            yield from cursor.fill()
            if cursor.ahead:
                _cut(cursor, until)
                both = cursor.ahead[0] if record is None else _together(record, cursor.ahead[0], stream.rate)
                if both is not None:
                    record = both
                    del cursor.ahead[0]
                    yield from cursor.fill()
            taken.append(index)
            # Channels that one file keeps apart (by rate, group or label) meet again in one record.
            if not queue or queue[0][0] != due:
                break
            other = cursors[queue[0][1]].stream
            if other.file is not stream.file or other.rate != stream.rate:
                break
            index = heapq.heappop(queue)[1]
        for index in taken:
            if cursors[index].ahead:
                heapq.heappush(queue, (cursors[index].due, index))
        if record and several_files and stream.rate:
            record = block_repeats.fresh(record.time, _blocks(record), stream.rate, stream.file)
        elif record and several_files:
            record = row_repeats.fresh(record, stream.file)
        if record:
            yield record


def _together(first: Record, second: Record, rate: float | None) -> Record | None:
    if rate and len({len(block) for record in (first, second) for block in _blocks(record).values()}) > 1:
        return None
    return join(first, second)


def _cut(cursor: _Cursor, until: int | None) -> None:
    """Ends the next block where another stream has a row, which would otherwise arrive late."""
    record, rate = cursor.ahead[0], cursor.stream.rate
    if until is None or rate is None:
        return
    length = max(map(len, _blocks(record).values()))
    count = max(1, math.ceil(max(until - record.time, _SHORTEST_PIECE) * rate / SECOND - 1e-3))
    if count < length:
        later = record.time + round(count * SECOND / rate)
        pieces = (
            block_record(record.time, _blocks(record), 0, count),
            block_record(later, _blocks(record), count, length),
        )
        cursor.ahead[:1] = filter(None, pieces)
