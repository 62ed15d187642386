"""The entry point: gathers the commands, and turns errors into one message and an exit status."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from shm_daemon.errors import InputError
from shm_daemon.process import prepare_process

COMMANDS = (
    "demo", "init", "check", "replay", "run", "submit", "status", "report", "analyze", "simulate",
    "models", "move",
)  # fmt: skip

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _name in COMMANDS:
    if find_spec(f"shm_daemon.cli.{_name}"):
        app.command(_name)(getattr(import_module(f"shm_daemon.cli.{_name}"), _name))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"shm-daemon {version('shm-daemon')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Sensor readings and inspections in, probability of failure out. Start with `demo` or `init`."""


def main() -> None:
    prepare_process()
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        if os.environ.get("SHM_DEBUG"):
            raise
        print(f"failed: {type(error).__name__}: {error}\nSet SHM_DEBUG=1 to see where.", file=sys.stderr)
        sys.exit(1)
