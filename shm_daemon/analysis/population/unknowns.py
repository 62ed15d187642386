"""Which of a model's parameters a population is asked about."""

import math
import tomllib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_daemon.analysis.population.scales import Priors
from shm_daemon.config.model import ModelSpec
from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError, suggest
from shm_daemon.monitor.learning.binding import Binding
from shm_daemon.plugin import Scatter

_ERROR_SPREAD = 1.5
"""The deviation of an error's logarithm about the stated one, before any data: a twelfth to twelve times."""


@dataclass(frozen=True)
class Unknowns:
    model: str
    priors: Priors
    errors: dict[str, str]
    """By parameter, the channel whose stated `sd` it replaces."""
    left: dict[str, str]
    """Why each of the others keeps its prior."""


def unknowns_of(structure: Structure, model: str | None, learn: Sequence[str], keep_errors: bool) -> Unknowns:
    spec = _model(structure, model)
    table, plugin = tomllib.loads(structure.text)["models"][spec.name], spec.plugin.create()
    written = table.get("parameters", {})
    given = {name: each.default for name, each in plugin.parameters().items()} | written
    entries: dict[str, Any] = {name: dict(given[name]) for name in spec.priors if name in given}
    layout = Binding(spec, plugin).layout
    seen = {layout.names[column] for column in layout.tracked}
    left = {name: "no reading depends on it" for name in entries if name not in seen}
    left |= {
        name: "it drifts, so a member has no one value"
        for name, entry in given.items()
        if isinstance(entry, dict) and (entry.get("drift") or entry.get("jumps"))
    }
    for name in learn:
        if name in left or name in spec.constants:
            reason = left.get(name, "it is a number. Give it a wide prior to start from")
            raise InputError(f"'{name}' cannot be learned: {reason}.")
        if name not in entries:
            raise InputError(f"there is no parameter '{name}' to learn. {suggest(name, entries)}")
    # A built-in standard normal is the model's own noise, such as the scatter along a crack's path.
    noise = {name for name, entry in entries.items() if entry == {"dist": "normal", "mean": 0, "sd": 1}}
    wanted = set(learn) or set(entries).difference(left, noise - set(written))
    order = list(spec.priors)
    names = with_partners(wanted, order, spec.correlation)
    if barred := [name for name in names if "drifts" in left.get(name, "")]:
        raise InputError(f"'{barred[0]}' drifts, so those that are correlated with it cannot be learned.")
    errors = {} if keep_errors else _errors(spec, table, {*given, *structure.context.channels})
    chosen = {name: entries[name] for name in names}
    for name, channel in errors.items():
        mean = table["observe"][channel]["sd"] * math.exp(_ERROR_SPREAD**2 / 2)
        chosen[name] = {"dist": "lognormal", "mean": mean, "cov": math.sqrt(math.expm1(_ERROR_SPREAD**2))}
    if not chosen:
        raise InputError(f"the model '{spec.name}' has nothing to learn. Give a parameter a prior.")
    correlation, places = np.eye(len(chosen)), [order.index(name) for name in names]
    correlation[: len(names), : len(names)] = spec.correlation[np.ix_(places, places)]
    left = {name: reason for name, reason in left.items() if name not in chosen and name not in noise}
    return Unknowns(spec.name, Priors(chosen, correlation), errors, left)


def with_partners(names: Collection[str], order: Sequence[str], correlation: Any) -> list[str]:
    """Correlated parameters are learned together or not at all."""
    reached = np.array([name in names for name in order], bool)
    for _ in order:
        reached = (correlation != 0) @ reached
    return [name for name, inside in zip(order, reached, strict=True) if inside]


def _model(structure: Structure, name: str | None) -> ModelSpec:
    if name is not None:
        if name not in structure.models:
            raise InputError(f"there is no model '{name}'. {suggest(name, structure.models)}")
        return structure.models[name]
    uncertain = [spec for spec in structure.models.values() if spec.priors]
    if len(uncertain) != 1:
        advice = "Choose one with --model." if uncertain else "There is nothing to learn."
        raise InputError(f"{structure.path} has {len(uncertain)} models with priors. {advice}")
    return uncertain[0]


def _errors(spec: ModelSpec, table: dict[str, Any], taken: set[str]) -> dict[str, str]:
    """An `sd` that is an expression is learned through the parameters that it reads."""
    errors: dict[str, str] = {}
    for channel, observation in spec.observations.items():
        stated = table["observe"][channel].get("sd")
        if isinstance(observation.error, Scatter) and isinstance(stated, int | float) and stated > 0:
            if spec.filter == "kalman":
                raise InputError(
                    'filter = "kalman" cannot learn an error. Take it out, or pass --keep-errors.'
                )
            name = f"{channel}_sd" if channel.isidentifier() else "error_sd"
            while name in {*taken, *spec.defines, *spec.processes, *errors}:
                name += "_"
            errors[name] = channel
    return errors
