"""The `design` command."""

import csv
from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.errors import InputError

_MOST_RUNS = 1000


def design(
    structure: Annotated[Path, typer.Argument(help="A structure file with a surrogate model.")],
    runs: Annotated[int, typer.Option(min=1, max=_MOST_RUNS, help="How many runs to write.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write: a row of inputs for each run.")],
    inputs: Annotated[
        list[Path] | None, typer.Argument(help="Recordings, or a daemon's data folder. None: the prior.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="Which model, if there are several.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Overrides the structure file's seed.")] = None,
    start: Annotated[str | None, typer.Option(help="When a recording without a clock began.")] = None,
) -> None:
    """Write the next runs to make of your finite-element model."""
    from shm_daemon.analysis import design as designing
    from shm_daemon.cli.display import console, plain, print_table
    from shm_daemon.config.structure import load_structure
    from shm_daemon.plugin.files import Files

    loaded = load_structure(structure, Files(may_lack=True))
    spec = designing.tabulated_model(loaded, model)
    named = [structure, *(inputs or []), *(structure.parent / name for name in loaded.files.names)]
    if out.resolve() in [path.resolve() for path in named]:
        raise InputError(
            f"--out: {out} is one of the files that this reads, and would be lost. Choose another."
        )
    found = designing.design(loaded, spec, runs, inputs or [], seed, start)
    try:
        with out.open("w", newline="", encoding="utf-8") as file:
            rows = ([f"{value:.10g}" for value in run] for run in found.runs.T)
            csv.writer(file, lineterminator="\n").writerows([found.inputs, *rows])
    except OSError as error:
        raise InputError(f"--out: cannot write {out}: {error.strerror}.") from None
    for name, fit in found.fits.items():
        console.print(plain(f"{name}: {fit}"))
    if found.numbers:
        numbers = [
            [limit, f"{horizon:g}", f"{each.reported:.2g}", each.doubt or ""]
            for (limit, horizon), each in found.numbers.items()
        ]
        print_table(["limit", "years ahead", "probability", "doubt"], numbers, "From the runs so far")
    for note in found.notes:
        console.print(plain(note), style="yellow")
    then = "add them to the model's runs" if found.fits else "save the table under the name in `runs`"
    console.print(plain(f"Wrote {runs} runs to {out}. Make them, add a column for each output, and {then}."))
