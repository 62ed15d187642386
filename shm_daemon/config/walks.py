"""A drifting parameter that is summed over time. The sum needs its whole path, so it becomes a process."""

import ast
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from shm_daemon.config.expressions import Expression
from shm_daemon.config.priors import Prior
from shm_daemon.config.processes import ProcessSpec
from shm_daemon.config.validation import KeyedError
from shm_daemon.plugin import Context, Diffusion, Output, Process, Scope, Settings


class _Walk(Process[Settings]):
    """A random walk from a first value."""

    def __init__(self, prior: Prior, context: Context) -> None:
        super().__init__(Settings(), context)
        self._prior = prior

    def expressions(self) -> Mapping[str, str]:
        return {}

    def parts(self) -> Sequence[Diffusion]:
        return [Diffusion(("walk",), lambda _, years: ([[1]], [[np.sqrt(years)]]))]

    def _value(self, scope: Scope) -> Any:
        change = self._prior.drift * scope["walk"]
        return scope["first"] + change if self._prior.dist == "normal" else scope["first"] * np.exp(change)

    def outputs(self) -> Mapping[str, Output]:
        return {"": self._value}


def as_processes(
    priors: Mapping[str, Prior],
    processes: Mapping[str, ProcessSpec],
    defines: Mapping[str, Expression],
    context: Context,
) -> tuple[dict[str, Prior], dict[str, ProcessSpec]]:
    """The priors, in their order, with NAME.first for each such parameter; and their processes."""
    summing = [process for process in processes.values() if process.plugin.averages()]
    read = {name for process in summing for term in (process.terms or {}).values() for name in term.names}
    while more := {name for each in read & defines.keys() for name in defines[each].names} - read:
        read |= more
    kept, made = {}, {}
    for name, prior in priors.items():
        if name not in read or not (prior.drift or prior.jumps):
            kept[name] = prior
            continue
        if prior.jumps:
            raise KeyedError(
                f"parameters.{name}",
                "a parameter that jumps cannot be accumulated. Use a trend with rate_jumps.",
            )
        kept[first := f"{name}.first"] = prior.model_copy(update={"drift": 0.0})
        term = Expression(first, frozenset({first}), itemgetter(first), ast.Name(first))
        made[name] = ProcessSpec(name, _Walk(prior, context), bool(prior.renewed), terms={"first": term})
    return kept, made
