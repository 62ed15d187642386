"""The `init` command."""

from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.cli.options import Seed
from shm_daemon.errors import InputError


def init(
    scenario: Annotated[str | None, typer.Argument(help="An example to start from; see `models`.")] = None,
    recording: Annotated[
        Path | None, typer.Option("--from", help="Draft the file from this recording.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write in.")] = Path(),
    seed: Seed = 0,
) -> None:
    """Write a commented structure file, with sample data or for a recording of your own."""
    import shlex

    from shm_daemon.cli.display import console
    from shm_daemon.cli.scenario import texts_of, write_texts
    from shm_daemon.config.structure import load_structure
    from shm_daemon.plugin import registry
    from shm_daemon.sources.files import draft_structure
    from shm_daemon.sources.recording import write_recording

    if recording and not scenario:
        name, data, simulator = recording.name.split(".")[0] or "structure", recording, None
        texts = {f"{name}.toml": draft_structure(recording)}
    elif scenario and not recording:
        name, data, simulator = scenario, out / f"{scenario}.csv", registry.load("scenarios", scenario)()
        texts = texts_of(name, simulator)
    else:
        raise InputError(f"give --from FILE, or one scenario: {', '.join(registry.installed('scenarios'))}.")
    paths = [out / relative for relative in texts] + ([data] if simulator else [])
    for path in paths:
        if path.exists():
            raise InputError(f"{path} already exists. Move it, or choose another --out.")
    write_texts(out, texts)
    file = out / f"{name}.toml"
    if simulator:
        write_recording(data, load_structure(file), simulator.records(seed))
    console.print(f"Wrote {', '.join(map(str, paths))}. Next:")
    if recording:
        console.print("  " + shlex.join(["shm-daemon", "check", str(file), str(data)]), soft_wrap=True)
    console.print(
        "  " + shlex.join(["shm-daemon", "replay", str(file), str(data), "--out", "results"]), soft_wrap=True
    )
