"""Puts priors into the user's structure file, and keeps its comments and layout."""

import tomllib
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from shm_daemon.analysis.population.scales import Priors


@dataclass(frozen=True)
class Rewriter:
    text: str
    model: str
    errors: Mapping[str, str]
    """By parameter, the channel whose `sd` it is to be."""

    def plain(self, priors: Priors) -> str:
        """Without comments, and quickly."""
        return tomlkit.dumps(self._table(self._changes(priors, (), None)))

    def kept(self, priors: Priors, marks: Sequence[str], heading: str, doubt: str | None = None) -> str:
        """A layout that the editor cannot keep is written afresh, with the comments gathered at its head."""
        changes = self._changes(priors, marks, doubt)
        wanted, document = self._table(changes), tomlkit.parse(self.text)
        head = "".join(f"# {' '.join(line.split())}\n" for line in heading.splitlines()) + "\n"
        try:
            for path, value in changes.items():
                _put(document, path, value)
            if tomllib.loads(text := tomlkit.dumps(document)) == wanted:
                # Those within a list or a table that was replaced.
                lost = (line for line in self.text.splitlines() if line.partition("#")[2] not in text)
                return head + "".join(f"# {line.strip().lstrip('# ')}\n" for line in lost) + text
        except (TOMLKitError, ValueError):
            pass
        commented = (line.lstrip("# ") for line in self.text.splitlines() if "#" in line)
        return head + "".join(f"# {line}\n" for line in commented) + tomlkit.dumps(wanted)

    def _table(self, changes: Mapping[tuple[str, ...], Any]) -> dict[str, Any]:
        table = tomllib.loads(self.text)
        for (*parents, key), value in changes.items():
            place = table
            for parent in parents:
                place = place.setdefault(parent, {})
            place[key] = value
        return table

    def _changes(self, priors: Priors, marks: Sequence[str], doubt: str | None) -> dict[tuple[str, ...], Any]:
        own, names = tomllib.loads(self.text)["models"][self.model], list(priors.entries)
        changes: dict[tuple[str, ...], Any] = {("parameters", name): priors.entries[name] for name in names}
        changes |= {("observe", self.errors[name], "sd"): name for name in names if name in self.errors}
        pairs = [pair for pair in own.get("correlations", []) if pair[0] not in names]
        pairs += [
            [names[first], names[second], coefficient]
            for first, second in combinations(range(len(names)), 2)
            if (coefficient := float(priors.correlation[first, second]))
        ]
        if pairs or "correlations" in own:
            changes["correlations",] = pairs
        if doubt:
            changes["fit_doubt",] = doubt
        if marks:
            changes["fitted_to",] = [*own.get("fitted_to", []), *marks]
        return {("models", self.model, *path): value for path, value in changes.items()}


def _put(table: MutableMapping[str, Any], path: Sequence[str], value: Any) -> None:
    key, *rest = path
    if rest and key in table:
        _put(table[key], rest, value)
    elif rest:
        table[key] = _item({rest[0]: value})
    elif isinstance(old := table.get(key), tomlkit.items.Table):
        for stale in set(old) - set(value):
            del old[stale]
        old.update(value)
    else:
        table[key] = _item(value)


def _item(value: Any) -> Any:
    if isinstance(value, Mapping):
        pairs = (f"{tomlkit.key(key).as_string()} = {_item(each).as_string()}" for key, each in value.items())
        return tomlkit.value(f"{{ {', '.join(pairs)} }}")
    if isinstance(value, list) and value and all(isinstance(each, str) for each in value):
        lines = (
            ", ".join(tomlkit.item(each).as_string() for each in value[at : at + 8])
            for at in range(0, len(value), 8)
        )
        return tomlkit.value("[\n" + "".join(f"    {line},\n" for line in lines) + "]")
    item = tomlkit.item(value)
    return item.multiline(len(value) > 1) if isinstance(value, list) else item
