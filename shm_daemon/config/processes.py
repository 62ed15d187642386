"""One `processes.NAME` table, with its own names turned into those of the model's scope.

What belongs to a process is called NAME/KEY there, which no expression can spell.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from shm_daemon.config.expressions import Expression
from shm_daemon.config.plugins import configure
from shm_daemon.config.schema import ProcessSettings
from shm_daemon.config.validation import KeyedError, at_key, validate
from shm_daemon.plugin import Average, Context, Diffusion, Output, Part, Process, Scope

Compile = Callable[[str], Expression]


@dataclass(frozen=True)
class ProcessSpec:
    name: str
    plugin: Process[Any]
    renewed: bool
    """It starts again at a repair."""
    unit: str | None = None
    in_errors: bool = False
    """It is a sensor's error, and no part of the structure."""
    terms: Mapping[str, Expression] | None = None
    """Its settings, once they are compiled."""

    @property
    def names(self) -> list[str]:
        """Those that it gives to expressions."""
        return [self.name + suffix for suffix in self.plugin.outputs()]

    def compiled(self, compile_text: Compile) -> "ProcessSpec":
        terms = {}
        for key, text in self.plugin.expressions().items():
            with at_key(key):
                terms[key] = compile_text(text)
            if key in self.plugin.positive() and not terms[key].names and not terms[key].evaluate({}) > 0:
                raise KeyedError(key, f"this must be above zero, not {text}.")
        return replace(self, terms=terms)

    def key(self, own: str) -> str:
        if own == "elapsed":
            return "service_age" if self.renewed else "age"
        return f"{self.name}/{own}"

    def _lifted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda scope, *more: function(_OwnScope(scope, self.key), *more)

    def definitions(self) -> dict[str, Output]:
        settings = {self.key(key): term.evaluate for key, term in (self.terms or {}).items()}
        return settings | {self.name + key: self._lifted(each) for key, each in self.plugin.outputs().items()}

    def parts(self) -> list[Part]:
        return [
            replace(part, states=tuple(map(self.key, part.states)), transition=self._lifted(part.transition))
            if isinstance(part, Diffusion)
            else replace(part, state=self.key(part.state), increment=self._lifted(part.increment))
            for part in self.plugin.parts()
        ]

    def averages(self) -> dict[str, Average]:
        return {
            self.key(key): Average(self._lifted(each.value), each.weight and self._lifted(each.weight))
            for key, each in self.plugin.averages().items()
        }


class _OwnScope:
    __slots__ = ("_key", "_scope")

    def __init__(self, scope: Scope, key: Callable[[str], str]) -> None:
        self._scope, self._key = scope, key

    def __getitem__(self, name: str) -> Any:
        return self._scope[self._key(name)]


def build_process(table: Mapping[str, Any], context: Context, renewed: bool) -> ProcessSpec:
    """`renewed` holds unless the table says otherwise. The result is not yet compiled."""
    shared = ProcessSettings.model_fields
    plugin = configure("processes", Process, "type", table, shared, context).create()
    settings = validate(ProcessSettings, {key: table[key] for key in table if key in shared})
    return ProcessSpec(
        context.name, plugin, renewed if settings.renewed is None else settings.renewed, settings.unit
    )
