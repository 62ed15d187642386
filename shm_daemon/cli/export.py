"""The `export` command."""

from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.errors import InputError


def export(
    data: Annotated[Path, typer.Argument(help="A daemon's data folder, or a replay's results.")],
    out: Annotated[Path, typer.Option(help="FILE.csv or FILE.xlsx.")],
    structure: Annotated[list[str] | None, typer.Option(help="By default all.")] = None,
    dataset: Annotated[
        list[str] | None, typer.Option(help="By default readings; a workbook takes several.")
    ] = None,
    channel: Annotated[list[str] | None, typer.Option(help="By default all.")] = None,
    start: Annotated[
        str | None, typer.Option("--from", help="The first time, in UTC unless it says.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", help="The time to stop before.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write readings or results for a spreadsheet."""
    from shm_daemon.plugin import parse_time
    from shm_daemon.storage.files import replacing
    from shm_daemon.views import export
    from shm_daemon.views.results import ResultsFolder

    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    selection = export.Selection(
        [status["name"] for status in ResultsFolder(data, structure or ()).statuses],
        list(dict.fromkeys(dataset or ["readings"])),
        parse_time(start) if start else None,
        parse_time(end) if end else None,
        {"channel": channel} if channel else {},
    )
    try:
        with replacing(out) as file:
            if not (count := export.export(data, selection, out.suffix[1:].lower(), file)):
                raise InputError("no row matches, so nothing was written. Check the names and the times.")
    except OSError as error:
        raise InputError(f"{out}: cannot write it: {error.strerror}.") from None
    print(f"Wrote {count} row(s) to {out}.")
