"""A scenario's structure, for the commands that play one."""

from pathlib import Path

from shm_daemon.config.structure import Structure, load_structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import Scenario, registry


def set_up(name: str, folder: Path) -> tuple[Scenario, Structure]:
    simulator: Scenario = registry.load("scenarios", name)()
    write_texts(folder, texts_of(name, simulator))
    return simulator, load_structure(folder / f"{name}.toml")


def texts_of(name: str, simulator: Scenario) -> dict[str, str]:
    return {**simulator.files(), f"{name}.toml": simulator.structure()}


def write_texts(folder: Path, texts: dict[str, str]) -> None:
    try:
        for relative, text in texts.items():
            (folder / relative).parent.mkdir(parents=True, exist_ok=True)
            (folder / relative).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot write here: {error.strerror}.") from None
