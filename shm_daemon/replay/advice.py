"""One piece of advice from a fleet's replays to the person who started them.

It goes by way of the results folder, which is all that a cluster's workers share with that person.
"""

from contextlib import suppress
from pathlib import Path

from shm_daemon.storage.files import replacing

_FILE = ".advice"


def leave_advice(folder: Path, text: str) -> None:
    with suppress(OSError), replacing(folder / _FILE, shared=True) as file:
        file.write(text.encode())


def take_advice(folder: Path) -> str | None:
    try:
        text = (folder / _FILE).read_text("utf-8")
    except FileNotFoundError:
        return None
    (folder / _FILE).unlink()
    return text
