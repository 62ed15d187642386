"""A scenario's structure, for the commands that play one."""

from pathlib import Path

from shm_daemon.config.structure import Structure, load_structure
from shm_daemon.plugin import Scenario, registry


def set_up(name: str, folder: Path) -> tuple[Scenario, Structure]:
    simulator: Scenario = registry.load("scenarios", name)()
    for relative, text in {**simulator.files(), f"{name}.toml": simulator.structure()}.items():
        (folder / relative).parent.mkdir(parents=True, exist_ok=True)
        (folder / relative).write_text(text, encoding="utf-8")
    return simulator, load_structure(folder / f"{name}.toml")
