"""The `report` command."""

from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.errors import InputError


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A replay's output, or a daemon's data folder.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The file to write.")] = Path("report.html"),
    structure: Annotated[
        list[str] | None, typer.Option(help="Report on this structure only. May be repeated.")
    ] = None,
) -> None:
    """Write the status page's views, with their assumptions, as one HTML file that needs no network."""
    from shm_daemon.storage.files import replacing
    from shm_daemon.views.document import report_page
    from shm_daemon.views.results import ResultsFolder

    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"--out {out}: give the name of an HTML file, such as report.html.")
    data = ResultsFolder(folder, structure or ()).report()
    for each in data["structures"]:
        for problem in each["history"]["all"]["problems"]:
            typer.echo(f"warning: {each['status']['name']}: {problem}", err=True)
    html = report_page(data).html.encode()
    try:
        with replacing(out) as file:
            file.write(html)
    except OSError as error:
        raise InputError(f"{out}: cannot write the report here: {error.strerror}.") from None
    count = len(data["structures"])
    print(f"Wrote {out} ({len(html) / 1e3:,.0f} kB), on {count} structure{'s' * (count != 1)}.")
