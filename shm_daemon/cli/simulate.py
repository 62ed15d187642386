"""The `simulate` command."""

from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.cli.options import Broker, Seed, Speed
from shm_daemon.errors import InputError


def simulate(
    scenario: Annotated[str, typer.Argument(help="See `models` for the list.")] = "girder",
    out: Annotated[Path | None, typer.Option(help="Write a CSV file.")] = None,
    broker: Broker = None,
    speed: Speed = None,
    seed: Seed = 0,
) -> None:
    """Make the readings of a simulated structure, in a file or on a broker."""
    from tempfile import TemporaryDirectory

    from shm_daemon.cli.display import console
    from shm_daemon.cli.scenario import set_up
    from shm_daemon.sources.pacing import paced
    from shm_daemon.sources.publishing import publish_all
    from shm_daemon.sources.recording import write_recording

    if bool(out) == bool(broker):
        raise InputError("give either --out FILE.csv or --broker URL.")
    with TemporaryDirectory() as folder:
        simulator, structure = set_up(scenario, Path(folder))
    if broker:
        count = publish_all(broker, structure, paced(simulator.records(seed), speed))
        console.print(f"Published {count} records on shm/{structure.name}.")
    elif out:
        write_recording(out, structure, simulator.records(seed))
        console.print(f"Wrote {out}.")
