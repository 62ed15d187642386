"""Whether a data folder is as its daemon left it: not a copy, and with the same journal."""

import secrets
from contextlib import suppress
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.service.folder import LOCK_FILE, Memo
from shm_daemon.storage import checkpoint
from shm_daemon.storage.journal import FILE_NAME, Journal

_STAMP = slice(40, 44)
"""Where SQLite's header has the schema cookie."""


def machine() -> str:
    """Empty in a container, whose name changes with every start."""
    with suppress(OSError):
        return Path("/etc/machine-id").read_text().strip()
    return ""


def refuse_foreign_log(folder: Path, memo: Memo) -> None:
    """SQLite would lay an old log over a journal that was copied in. Call it before opening that."""
    log = folder / f"{FILE_NAME}-wal"
    with suppress(OSError), (folder / FILE_NAME).open("rb") as journal:
        if memo.stamp not in (None, int.from_bytes(journal.read(100)[_STAMP])) and log.stat().st_size:
            raise InputError(
                f"{journal.name} has been replaced, but {log.name} is still that of the one before, and "
                f"would overwrite it. Move {log.name} and {FILE_NAME}-shm away, or use `shm-daemon restore`."
            )


def note_replaced_journal(folder: Path, memo: Memo, journal: Journal, behind_outbox: bool) -> None:
    """An older journal uses the later positions anew, so whatever refers to those must go before it does."""
    position, _ = journal.last()
    replaced = behind_outbox or position < memo.reached or memo.stamp not in (None, journal.stamp())
    for path in (folder / "checkpoints").glob("[!.]*") if replaced or memo.stamp is None else ():
        with suppress(Exception):  # its worker deals with one that is damaged, or of a later format
            if checkpoint.load(path)["playback"]["position"] > position:
                path.unlink()
                replaced = True
    if replaced and not memo.gap:
        memo.gap = "The journal has been replaced by a copy, so what came after that may be missing."
    memo.reached, memo.stamp = position, journal.make_stamp_its_own()


def note_copy(folder: Path, memo: Memo, given_id: str | None, take_over: bool) -> bool:
    """Returns whether this is the first start of a copy, which would take its original's messages."""
    home = [machine(), *(str((folder / name).stat().st_ino) for name in (LOCK_FILE, FILE_NAME))]
    same = [old == new for old, new in zip(memo.home or home, home, strict=True)]
    if copied := not same[0] or not any(same[1:]):
        mark_as_copy(memo)
        memo.gap = memo.gap or "This data folder is a copy, so what came since it was made may be missing."
    memo.home = home
    if take_over:
        memo.copy_mark = None
    if not memo.copy_mark:
        memo.given_id = given_id
    return copied


def mark_as_copy(memo: Memo) -> None:
    memo.copy_mark, memo.had_session = secrets.token_hex(3), False
