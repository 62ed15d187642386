"""The `acknowledge` command."""

from typing import Annotated

import typer

from shm_daemon.cli.options import DEFAULT_HTTP, Http, TokenFile


def acknowledge(
    structure: Annotated[str, typer.Argument(help="The structure's name.")],
    alert: Annotated[str, typer.Argument(help="The alert's name.")],
    note: Annotated[str | None, typer.Option(help="Kept with the action.")] = None,
    http: Http = DEFAULT_HTTP,
    token_file: TokenFile = None,
) -> None:
    """Say that someone is dealing with an alert. It goes on firing, but its reminders stop."""
    from shm_daemon.cli.client import Client
    from shm_daemon.sources.broker import read_secret

    client = Client(http, read_secret(token_file, "SHM_TOKEN"))
    client.post(structure, [{"action": "acknowledge", "target": alert, "note": note}])
    print("Acknowledged. The alert goes on firing, without reminders.")
