"""The `plan` command."""

import json
from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.cli.options import Json


def plan(
    structure: Annotated[Path, typer.Argument(help="A structure file.")],
    inputs: Annotated[
        list[Path] | None, typer.Argument(help="Recordings, or a daemon's data folder. None: the prior.")
    ] = None,
    as_json: Json = False,
    seed: Annotated[int | None, typer.Option(min=0, help="Overrides the structure file's seed.")] = None,
    start: Annotated[str | None, typer.Option(help="When a recording without a clock began.")] = None,
) -> None:
    """Say when to inspect, with what, and when to repair."""
    from rich.console import Console
    from rich.progress import Progress

    from shm_daemon.analysis.planning import planner, sources, wording
    from shm_daemon.cli.display import console, plain, print_table
    from shm_daemon.config.structure import load_structure

    loaded, errors = load_structure(structure), Console(stderr=True)
    brief = sources.brief_of(loaded)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
        task = progress.add_task("Planning", total=1)
        monitor = sources.monitor_of(loaded, inputs or [], seed, start)
        advice = planner.plan(monitor, brief, lambda done: progress.update(task, completed=done))
    if as_json:
        print(json.dumps(advice, allow_nan=False))
        return
    heading = (
        f"{advice['structure']}: {advice['model']}, for {advice['years']} years from {advice['time'][:10]}"
    )
    console.print(plain(heading), style="bold")
    for caption, headers, rows in wording.tables(advice):
        print_table(headers, rows, caption)
    console.print(plain(advice["reason"]), style="bold")
    if advice["doubt"]:
        console.print(plain(f"This plan is in doubt. {advice['doubt']}"), style="yellow")
