"""The `models` command."""

import inspect
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from shm_daemon.errors import InputError, suggest

_WITH_SETTINGS = ("models", "features", "errors", "processes")


def models(name: Annotated[str | None, typer.Argument(help="One plugin, to see in full.")] = None) -> None:
    """List the installed plugins and their settings."""
    from shm_daemon.cli.display import console, print_table
    from shm_daemon.plugin import registry

    names = [each for group in registry.GROUPS for each in registry.installed(group)]
    if name is not None and name not in names:
        raise InputError(f"there is no plugin '{name}'. {suggest(name, names)}")
    for group, kind in registry.GROUPS.items():
        rows = []
        for each in registry.installed(group):
            if name not in (None, each):
                continue
            try:
                plugin = registry.load(group, each)
            except InputError as error:
                rows.append([each, f"UNAVAILABLE: {error}", ""])
                continue
            about = inspect.cleandoc(plugin.__doc__ or "")
            settings = list(_settings(plugin.settings_type)) if group in _WITH_SETTINGS else []
            if name is None:
                keys = [key for key, _, _ in settings if "." not in key]
                rows.append([each, about.partition("\n")[0], ", ".join(keys)])
            else:
                console.print(f"{each} ({kind})\n\n{about}", soft_wrap=True)
                print_table(["setting", "default", "meaning"], settings)
        width = 3 if group in _WITH_SETTINGS else 2
        print_table([kind, "what it is", "settings"][:width], (row[:width] for row in rows))
    if name is None:
        console.print("`shm-daemon models NAME` explains one plugin and its settings.")


def _settings(kind: Any, prefix: str = "") -> Iterator[tuple[str, str, str]]:
    from shm_daemon.config.validation import settings_in

    for key, field in kind.model_fields.items():
        default = "required" if field.is_required() else field.get_default(call_default_factory=True)
        inner = settings_in(field.annotation)
        shown = "" if default is None or (inner and not field.is_required()) else str(default)
        yield prefix + (field.alias or key), shown, " ".join((field.description or "").split())
        if inner:
            yield from _settings(inner, f"{prefix}{key}.")
