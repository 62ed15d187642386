"""The `fit` command."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from shm_daemon.cli.options import Json
from shm_daemon.errors import InputError


def fit(
    structure: Annotated[Path, typer.Argument(help="A structure file for one member.")],
    inputs: Annotated[list[Path], typer.Argument(help="Recordings of all members.")],
    by: Annotated[str, typer.Option(metavar="COLUMN", help="The column that names each member, or `file`.")],
    out: Annotated[Path, typer.Option(metavar="FITTED.toml", help="The file for a new member.")],
    learn: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these parameters, and the errors.")
    ] = None,
    members: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also a file for each member, fitted to the others.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help="The model, if there are several.")
    ] = None,
    keep_errors: Annotated[bool, typer.Option("--keep-errors", help="Keep each stated `sd`.")] = False,
    as_json: Json = False,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address, to use its workers.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Overrides the structure file's seed.")] = None,
    start: Annotated[str | None, typer.Option(help="When a recording without a clock began.")] = None,
) -> None:
    """Learn priors from a population of specimens, cores or sister structures."""
    from rich.console import Console
    from rich.progress import Progress

    from shm_daemon.analysis.population import report
    from shm_daemon.analysis.population.fitting import Fitter
    from shm_daemon.analysis.population.members import read_members
    from shm_daemon.analysis.population.unknowns import unknowns_of
    from shm_daemon.cli.display import console, plain, print_table
    from shm_daemon.config.structure import load_structure, parse_structure
    from shm_daemon.plugin import parse_time
    from shm_daemon.replay.workers import start_workers

    loaded, errors = load_structure(structure), Console(stderr=True)
    if out.suffix != ".toml" or not out.parent.is_dir() or out.resolve() == structure.resolve():
        raise InputError(f"--out {out}: name another .toml file, in a folder that exists.")
    parse_structure(loaded.text, out)  # the files that it names must be found from there too
    names = [name.strip() for name in (learn or "").split(",") if name.strip()]
    unknowns = unknowns_of(loaded, model, names, keep_errors)
    origin = None if start is None else parse_time(start, loaded.context.timezone)
    records, unread = read_members(loaded, inputs, by, origin)
    with ExitStack() as stack:
        bar = stack.enter_context(Progress(console=errors, transient=True, disable=not errors.is_terminal))
        task = bar.add_task("Starting", total=1)
        fitted = Fitter(
            loaded,
            unknowns,
            records,
            start_workers(stack, len(records), workers, scheduler)[0],
            loaded.settings.seed if seed is None else seed,
            lambda stage, done: bar.update(task, description=stage, completed=done),
            unread,
        ).fit()
    found = report.summary(fitted)
    try:
        out.write_text(fitted.text(found["doubt"]), encoding="utf-8")
        if members:
            members.mkdir(parents=True, exist_ok=True)
            for label in fitted.members:
                name = f"{out.stem}-{quote(label, safe='').replace('%', '_')}.toml"
                (members / name).write_text(fitted.text(found["doubt"], label), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write it: {error.strerror}.") from None
    if as_json:
        print(json.dumps(found, allow_nan=False))
        return
    for caption, headers, rows in report.tables(found):
        print_table(headers, rows, caption)
    for note in report.notes(found):
        console.print(plain(note))
    if found["doubt"]:
        console.print(plain(f"This fit is in doubt. {found['doubt']}"), style="yellow")
    console.print(plain(f"The file for a new member is {out}."), style="bold")
