"""The names that a model's expressions see, and which of them each expression really reads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shm_daemon.config.model import CLOCKS, ModelSpec
from shm_daemon.errors import InputError
from shm_daemon.plugin import Model, Output


@dataclass(frozen=True)
class Reads:
    parameters: tuple[str, ...]
    """The uncertain ones."""
    inputs: tuple[str, ...]
    recalled: tuple[str, ...]
    clock: bool
    since_repair: bool

    @cached_property
    def known(self) -> tuple[str, ...]:
        """The numbers that must be looked up for each moment."""
        return self.inputs + self.recalled


class LazyScope(dict[str, Any]):
    """Computes a name on first use: by its definition if it has one, else from `source`."""

    __slots__ = ("_definitions", "_source")

    def __init__(
        self, known: dict[str, Any], definitions: dict[str, Output], source: Callable[[str], Any]
    ) -> None:
        super().__init__(known)
        self._definitions, self._source = definitions, source

    def __missing__(self, name: str) -> Any:
        definition = self._definitions.get(name)
        value = self[name] = definition(self) if definition else self._source(name)
        return value


class Vocabulary:
    def __init__(self, spec: ModelSpec, plugin: Model[Any]) -> None:
        self.spec, self.plugin = spec, plugin
        self._constants = {name: np.float64(value) for name, value in spec.constants.items()}
        self._definitions = {**plugin.outputs(), **{name: e.evaluate for name, e in spec.defines.items()}}

    def scope(self, known: dict[str, Any], source: Callable[[str], Any]) -> LazyScope:
        """`source` gives whatever has no definition and is not `known`: parameters, at the least."""
        return LazyScope(self._constants | known, self._definitions, source)

    def trace(self, *outputs: Output) -> Reads:
        """Runs the outputs once on the prior's medians, and notes the names that they ask for."""
        asked: set[str] = set()
        recalled, channels = self.plugin.recall(1.0), self.spec.plugin.context.channels

        def source(name: str) -> Any:
            asked.add(name)
            if name in self.spec.priors:
                return self.spec.priors[name].marginal().value(np.zeros(2))
            if name in recalled or name in channels or name in CLOCKS:
                return np.full((1, 1), recalled.get(name, 1.0))
            raise InputError(f"the model reads '{name}', which is not defined. Add it to `parameters`.")

        scope = self.scope({}, source)
        try:
            for output in outputs:
                output(scope)
        except RecursionError:
            raise InputError("a definition depends on itself, through an output of the model.") from None
        return Reads(
            parameters=tuple(name for name in self.spec.priors if name in asked),
            inputs=tuple(name for name in channels if name in asked and name not in recalled),
            recalled=tuple(name for name in recalled if name in asked),
            clock=not asked.isdisjoint(CLOCKS),
            since_repair="service_age" in asked,
        )
