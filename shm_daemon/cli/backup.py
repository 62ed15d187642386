"""The `backup` and `restore` commands."""

from pathlib import Path
from typing import Annotated

import typer


def backup(
    data: Annotated[Path, typer.Argument(help="A daemon's data folder. The daemon may be running.")],
    out: Annotated[Path, typer.Option(help="The file to write. An earlier backup there is replaced.")],
) -> None:
    """Copy a data folder into one file, and check the copy."""
    from shm_daemon.service.backup import back_up

    print(f"Backed up {back_up(data, out)}, in {out} ({out.stat().st_size / 1e6:.1f} MB).")


def restore(
    file: Annotated[Path, typer.Argument(help="A backup, or a copy of journal.sqlite.")],
    data: Annotated[Path, typer.Option(help="The data folder to make. Its daemon must be stopped.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Move the folder's content aside.")] = False,
    take_over: Annotated[
        bool,
        typer.Option("--take-over", help="It replaces the original, and gets that one's broker session."),
    ] = False,
) -> None:
    """Make a data folder from a backup, and check it."""
    from shm_daemon.service import backup

    contents, is_copy, replaced = backup.restore(file, data, overwrite, take_over)
    print(f"Restored and checked {contents}. The next start raises data_gap: send later readings again.")
    if replaced:
        print(f"What the folder held is now in {replaced}.")
    if is_copy:
        print(
            "This is a copy, so it leaves the original's broker session alone. If it replaces the original, "
            "start it once with --take-over."
        )
