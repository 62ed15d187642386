"""Looks after one structure's stored results: lets raw samples expire, and has damaged files made again."""

import logging
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path

from shm_daemon.config.structure import Structure
from shm_daemon.storage.files import undisturbed
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.mending import Gap, Mender, gaps_in, leave_empty
from shm_daemon.storage.parquet import DAMAGED_FOLDER, ParquetWriter
from shm_daemon.storage.patrol import Damage, Patrol
from shm_daemon.storage.playback import Playback
from shm_daemon.storage.retention import Retention

logger = logging.getLogger(__name__)

_PATROL_SECONDS, _MENDING_SECONDS = 0.05, 0.2
_LEAST_PAUSE = 10.0


class Upkeep:
    """`rewind` gives a new playback that stands at or before a position, or None if the journal cannot."""

    def __init__(
        self,
        folder: Path,
        name: str,
        writer: ParquetWriter,
        rewind: Callable[[Journal, int], Playback | None],
        pause: float,
    ) -> None:
        self._folder, self._name, self._writer, self._rewind = folder, name, writer, rewind
        self._patrol, self._retention = Patrol(folder, name, writer.state), Retention(folder, name)
        self._mender: Mender | None = None
        self._pause, self.due = max(pause, _LEAST_PAUSE), time.monotonic() + pause
        self.losses: list[str] = []
        """What people have yet to be told."""

    def expire(self, structure: Structure, now: int) -> None:
        """Call it after each checkpoint. It gives way to mending and backups, which need the old files."""
        if (keep := structure.settings.keep_raw) is not None and not self._mender:
            with undisturbed(self._folder, wait=False) as free:
                try:
                    if free:
                        self._retention.tend(now, keep, structure.raw_channels)
                except (OSError, ValueError) as error:  # a damaged file, which the patrol will find
                    logger.warning("%s: old raw samples are kept for now (%s).", self._name, error)

    def work(self, journal: Journal, save: Callable[[], int]) -> bool:
        """For a short while. Returns whether there is more to do at once.

        `save` writes the results and the checkpoint, and gives their position.
        """
        try:
            if self._mender and self._mender.work(journal, _MENDING_SECONDS):
                logger.info("%s: %s made again.", self._name, _named(self._mender.gaps))
                self._mender = None
            elif not self._mender and time.monotonic() >= self.due:
                if damage := self._patrol.go_on(_PATROL_SECONDS):
                    self._begin(damage, journal, save)
                self.due = time.monotonic() + (0 if self._patrol.has_found_damage else self._pause)
        except (OSError, sqlite3.OperationalError) as error:
            logger.warning("%s: cannot check or mend its results now (%s).", self._name, error)
            self._patrol.start_again()
            self._mender, self.due = None, time.monotonic() + self._pause
        return self._mender is not None

    def _begin(self, damage: Damage, journal: Journal, save: Callable[[], int]) -> None:
        for dataset in damage:
            self._writer.close_segment(dataset)
        position = save()
        gaps = sorted(
            gaps_in(self._folder, self._name, damage, self._writer.state(), position),
            key=lambda gap: gap.after,
        )
        logger.warning("%s: %s damaged or missing. Rebuilding from the journal.", self._name, _named(gaps))
        while gaps and not (playback := self._rewind(journal, gaps[0].after)):
            leave_empty(self._folder, self._name, gaps[0])
            self.losses.append(
                f"{_named([gaps.pop(0)])} damaged, and cannot be made again, since the raw samples behind "
                "them have expired. The present numbers are not affected. What is left is in "
                f"{DAMAGED_FOLDER}/."
            )
        if gaps and playback:
            self._mender = Mender(self._folder, self._name, gaps, playback)


def _named(gaps: list[Gap]) -> str:
    count = sum(len(gap.damaged) for gap in gaps)
    datasets = ", ".join(dict.fromkeys(f"{gap.dataset}/" for gap in gaps))
    return f"{count} file of {datasets} is" if count == 1 else f"{count} files of {datasets} are"
