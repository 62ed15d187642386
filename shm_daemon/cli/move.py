"""The `move` command."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.errors import InputError, suggest


def move(
    structure: Annotated[str, typer.Argument(help="The structure's name.")],
    source: Annotated[Path, typer.Option("--from", help="The data folder that has it.")],
    target: Annotated[
        Path, typer.Option("--to", help="The data folder that gets it; its daemon must be stopped.")
    ],
) -> None:
    """Copy a structure's history to another daemon's data folder."""
    from shm_daemon.service.folder import Memo, exclusive, is_in_use
    from shm_daemon.storage.formats import refuse_newer
    from shm_daemon.storage.handover import hand_over
    from shm_daemon.storage.journal import Journal

    refuse_newer(source)
    refuse_newer(target)
    with closing(Journal(source)) as old:
        if structure not in (names := old.configurations()):
            raise InputError(f"{source} holds no structure '{structure}'. {suggest(structure, names)}")
        with exclusive(target):
            Memo.load(target).save(target)  # a journal without one would pass for a restored one
            with closing(Journal(target, writable=True)) as new:
                count = new.copy_from(old, structure)
                hand_over(structure, old, new)
    print(f"Copied {count} journal entries. The daemon on {target} rebuilds the results when it starts.")
    if is_in_use(source):
        typer.echo(
            f"warning: a daemon is running on {source}. If it still takes readings of '{structure}', they "
            "stay behind: stop it, and run this again before starting the new one.",
            err=True,
        )
