"""Merges streams by time. Each is opened only when its first record is due."""

import heapq
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

from shm_daemon.arrays import Array
from shm_daemon.plugin.records import Record, Rejection
from shm_daemon.plugin.times import SECOND, format_time
from shm_daemon.sources.files.blocks import block_record
from shm_daemon.sources.files.inputs import InputFile
from shm_daemon.sources.files.joining import joined
from shm_daemon.sources.files.repeats import BlockRepeats, RowRepeats
from shm_daemon.sources.files.streams import Stream

log = logging.getLogger(__name__)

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
        """Reads until a record waits, passing on the rejections before them."""
        self.items = self.items or iter(self.stream)
        while not self.ahead and (item := next(self.items, None)) is not None:
            if isinstance(item, Rejection):
                yield item
            else:
                self.ahead.append(item)


def merged(
    streams: Sequence[Stream], progress: Callable[[float], None] | None = None
) -> Iterator[Record | Rejection]:
    total = sum(stream.file.size for stream in streams)
    items = iter(streams[0]) if len(streams) == 1 else _interleaved([_Cursor(stream) for stream in streams])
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
                done = sum(stream.done * stream.file.size for stream in streams) / max(total, 1)
                progress(reported := max(reported, done))
                work = 0
    if progress:
        progress(1.0)


def _interleaved(cursors: Sequence[_Cursor]) -> Iterator[Record | Rejection]:
    several_files = len({cursor.stream.file for cursor in cursors}) > 1
    row_repeats, block_repeats = RowRepeats(), BlockRepeats()
    warned = False
    # At one time, rows come before blocks: they are the conditions under which the block was recorded.
    row_queue: list[tuple[int, int]] = []
    block_queue: list[tuple[int, int]] = []
    for index, cursor in enumerate(cursors):
        heapq.heappush(block_queue if cursor.stream.rate else row_queue, (cursor.stream.span.first, index))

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
            # Its first rows may have been rejected, so that it is not due yet.
            if cursor.ahead and cursor.ahead[0].time <= due:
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
                heapq.heappush(queue, (cursors[index].ahead[0].time, index))
        if record and several_files and stream.rate:
            record = block_repeats.fresh(record.time, _blocks(record), stream.rate, stream.file)
        elif record and several_files:
            if (
                not warned
                and (rival := row_repeats.rival(record, stream.file))
                and rival[1] in stream.continuous
            ):
                warned = True
                log.warning(
                    "%s and %s give '%s' different values at %s, and both count. If each file is another "
                    "sensor's, give each a channel with column = \"file/title\", as `init --from` does.",
                    cast("InputFile", rival[0]).label, stream.file.label, rival[1], format_time(record.time),
                )  # fmt: skip
            record = row_repeats.fresh(record, stream.file)
        if record:
            yield record


def _together(first: Record, second: Record, rate: float | None) -> Record | None:
    if rate and len({len(block) for record in (first, second) for block in _blocks(record).values()}) > 1:
        return None
    both = list(joined([first, second])) if first.time == second.time else []
    return both[0] if len(both) == 1 else None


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
