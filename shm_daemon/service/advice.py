"""Keeps each structure's plan current. A plan takes seconds, so it is made in a process of its own, which has
the processor only when nothing else wants it, and which reads the data folder as `plan` would."""

import json
import logging
import subprocess
import sys
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from shm_daemon.plugin import DAY
from shm_daemon.service.member import Member
from shm_daemon.storage.files import file_stem

logger = logging.getLogger(__name__)

_RENEWED_AFTER = 7 * DAY
"""Sensors and the passing of time move a plan too, but slowly."""
_LONGEST_SECONDS, _RETRY_SECONDS = 3600.0, 600.0


def plan_path(folder: Path, structure: str) -> Path:
    return folder / "plans" / f"{file_stem(structure)}.json"


def basis_of(member: Member) -> list[int]:
    """A plan holds while this stays the same."""
    stated = member.status["text"] + member.status.get("files", "")
    return [zlib.crc32(stated.encode()), member.status["counts"]["inspections"]]


def shown(member: Member) -> dict[str, Any] | None:
    """For the status. None if the file has no `[plan]`."""
    if member.structure.brief is None or not member.status:
        return None
    stored = member.advice
    return {
        **stored.get("plan", {}),
        "problem": stored.get("problem"),
        "is_current": stored.get("basis") == basis_of(member),
    }


class Adviser:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._job: tuple[Member, subprocess.Popen[bytes], float] | None = None
        self._loaded: set[str] = set()
        self._not_before: dict[str, float] = {}

    def step(self, members: Mapping[str, Member]) -> None:
        """It never waits."""
        if self._job:
            member, process, began = self._job
            if process.poll() is None and time.monotonic() - began < _LONGEST_SECONDS:
                return
            self.stop()
            self._load(member)
            if process.returncode:
                logger.warning(
                    "%s: its plan could not be made (status %d).", member.structure.name, process.returncode
                )
                member.advice = member.advice | {"problem": "The plan could not be made. See the log."}
                self._not_before[member.structure.name] = time.monotonic() + _RETRY_SECONDS
        if due := [member for member in members.values() if self._is_due(member)]:
            self._start(min(due, key=lambda member: member.advice.get("made", 0)))

    def _is_due(self, member: Member) -> bool:
        name, status = member.structure.name, member.status
        if member.structure.brief is None or member.failure or not status or status["now"] is None:
            return False
        if name not in self._loaded:
            self._load(member)
        if member.lag > 1 or time.monotonic() < self._not_before.get(name, 0):
            return False
        return (
            member.advice.get("basis") != basis_of(member)
            or abs(status["now"] - member.advice["made"]) > _RENEWED_AFTER
        )

    def _load(self, member: Member) -> None:
        self._loaded.add(member.structure.name)
        with suppress(OSError, ValueError):  # it is made again
            member.advice = dict(json.loads(plan_path(self._folder, member.structure.name).read_bytes()))

    def _start(self, member: Member) -> None:
        structure = member.structure
        order = {
            "text": member.status["text"],
            "path": str(structure.path),
            "files": structure.files.pack(),
            "folder": str(self._folder),
            "out": str(plan_path(self._folder, structure.name)),
            "keep": {"basis": basis_of(member), "made": member.status["now"]},
        }
        try:
            with TemporaryFile() as given:
                given.write(json.dumps(order).encode())
                given.seek(0)
                command = [sys.executable, "-P", "-m", "shm_daemon.analysis.planning.job"]
                self._job = member, subprocess.Popen(command, stdin=given), time.monotonic()
        except OSError as error:
            member.advice = member.advice | {"problem": f"The plan could not be started: {error}."}
            self._not_before[structure.name] = time.monotonic() + _RETRY_SECONDS

    def stop(self) -> None:
        if self._job:
            self._job[1].kill()
            self._job[1].wait()
            self._job = None
