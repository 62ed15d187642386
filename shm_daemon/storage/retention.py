"""Lets old raw samples go, without losing what was learned from them.

Now and then a checkpoint is kept. Once one is older than `keep_raw` it becomes the base: recovery can start
there, so the blocks before it leave the journal, and their rows leave `readings/`. Its age is
also counted in later checkpoints, so that a clock which leaps ahead cannot make everything old at once.
"""

import shutil
import time
from collections.abc import Collection
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from shm_daemon.plugin import SECOND
from shm_daemon.storage import checkpoint
from shm_daemon.storage.files import replacing
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.parquet import (
    SEGMENT_ROWS,
    Span,
    read_segment,
    segment_paths,
    span_of,
    with_span,
    write_segment,
)

_KEPT_A_SPAN = 4
_SLICE_SECONDS = 2.0
ABSORBED = b"shm_daemon.absorbed"


def kept_checkpoints(folder: Path, structure: str) -> list[Path]:
    """Oldest first."""
    current = checkpoint.checkpoint_path(folder, structure)
    return sorted(current.parent.glob(f"{current.stem}.*.kept"))


def absorbed_through(segment: Path) -> str | None:
    """For a compacted segment, the name of the last one that went into it."""
    name = (pq.read_schema(segment).metadata or {}).get(ABSORBED)
    return None if name is None else str(name.decode())


class Retention:
    def __init__(self, folder: Path, structure: str) -> None:
        self._folder, self._structure = folder, structure
        self._finished: Path | None = None
        """The base up to which all is done."""

    def tend(self, now: int, keep: int, raw_channels: Collection[str]) -> None:
        """Call it after each checkpoint. It works for a short while, and carries on the next time."""
        current = checkpoint.checkpoint_path(self._folder, self._structure)
        kept = self._kept(now)
        if not kept or now - max(kept.values()) >= keep / _KEPT_A_SPAN:
            newest = current.with_suffix(f".{now // SECOND:012d}.kept")
            with replacing(newest) as copy, current.open("rb") as source:
                shutil.copyfileobj(source, copy)
            kept[newest] = now
        old = [path for path in list(kept)[:-_KEPT_A_SPAN] if now - kept[path] >= keep]
        if not old or old[-1] == self._finished:
            return
        base, deadline = checkpoint.load(old[-1]), time.monotonic() + _SLICE_SECONDS
        with closing(Journal(self._folder, writable=True)) as journal:
            while (
                more := journal.expire(self._structure, base["playback"]["position"])
            ) and time.monotonic() < deadline:
                pass
        for superseded in old[:-1]:
            superseded.unlink()
        if self._compact(base["writer"]["readings"][0], raw_channels) and not more:
            self._finished = old[-1]

    def _kept(self, now: int) -> dict[Path, int]:
        """Oldest first, with when each was made. Those from a clock that was ahead are dated back."""
        found, latest = {}, now // SECOND
        paths = kept_checkpoints(self._folder, self._structure)
        stamps = []
        for path in reversed(paths):
            stamps.append(min(int(path.suffixes[-2][1:]), latest))
            latest = max(stamps[-1] - 1, 0)
        for path, stamp in zip(paths, reversed(stamps), strict=True):
            dated = path.with_name(f"{path.name.partition('.')[0]}.{stamp:012d}.kept")
            found[path if dated == path or dated.exists() else path.rename(dated)] = stamp * SECOND
        return found

    def _compact(self, before: int, raw_channels: Collection[str]) -> bool:
        """Strips the segments under this number of raw rows, and merges what is left. True when done.

        The merged file names the last segment in it, so one that a crash left behind is only deleted.
        """
        deadline, raw = time.monotonic() + _SLICE_SECONDS, pa.array(sorted(raw_channels), pa.string())
        group: list[tuple[Path, pa.Table]] = []
        through, paths = "", segment_paths(self._folder, "readings", self._structure)
        for path in [path for path in paths if int(path.stem[-8:]) < before]:
            if path.name <= through:
                path.unlink()
            elif absorbed := absorbed_through(path):
                through, small = absorbed, pq.read_metadata(path).num_rows < SEGMENT_ROWS
                group = [(path, read_segment(path))] if small else []
            else:
                table = read_segment(path)
                group.append((path, table.filter(pc.invert(pc.is_in(table["channel"], raw)))))
                if (late := time.monotonic() > deadline) or sum(
                    len(rows) for _, rows in group
                ) >= SEGMENT_ROWS:
                    _merge(group)
                    group = []
                    if late:
                        return False
        if group and not absorbed_through(group[-1][0]):
            _merge(group)
        return True


def _merge(group: list[tuple[Path, pa.Table]]) -> None:
    paths, tables = zip(*group, strict=True)
    merged = with_span(pa.concat_tables(tables), Span(span_of(tables[0]).after, span_of(tables[-1]).through))
    write_segment(
        paths[0], merged.replace_schema_metadata(merged.schema.metadata | {ABSORBED: paths[-1].name})
    )
    for path in paths[1:]:
        path.unlink()
