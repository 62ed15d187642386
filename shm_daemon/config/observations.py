"""One `observe.CHANNEL` table. The errors that its readings share become parameters and a process."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

from shm_daemon.config.expressions import Expression
from shm_daemon.config.plugins import configure
from shm_daemon.config.priors import Prior
from shm_daemon.config.processes import Compile, ProcessSpec, build_process
from shm_daemon.config.schema import ObservationSettings
from shm_daemon.config.validation import KeyedError, at_key, validate
from shm_daemon.errors import InputError
from shm_daemon.plugin import DAY, YEAR, Context, ErrorKind, Output, Scatter, Scope

FRESH_ERROR = "/error"
"""In a scope, the standard normal behind the independent error of a reading to come."""

_SIZE_SPREAD = 2.0
"""The deviation of a learned size's logarithm, about that of `sd`: from a fiftieth of it to fifty times."""
_USUAL_DAYS, _MEMORY_SPREAD = 7.0, 2.0
"""A learned memory lies between three hours and a year, nineteen times in twenty."""


@dataclass(frozen=True)
class Observation:
    of: Expression
    error_name: str
    error: ErrorKind[Any]
    terms: Mapping[str, Expression]
    expected: Output
    """`of`, with the errors that last from one reading to the next."""
    lasting: Mapping[str, Expression] = field(default_factory=dict)
    """The settings of those errors, by key."""
    priors: Mapping[str, Prior] = field(default_factory=dict)
    """What they add to the model's parameters, each called CHANNEL.SOMETHING."""
    process: ProcessSpec | None = None
    """The correlated error."""


def build_observation(table: Mapping[str, Any], compile_text: Compile, context: Context) -> Observation:
    shared = ObservationSettings.model_fields
    error = configure("errors", ErrorKind, "error", {"error": "normal", **table}, shared, context).create()
    settings = validate(ObservationSettings, {key: table[key] for key in table if key in shared})
    terms = {}
    for key, text in {"of": settings.of, **error.expressions()}.items():
        with at_key(key):
            terms[key] = compile_text(text)
    of, lasting = terms.pop("of"), _Lasting(context, terms.get("sd"), compile_text)
    if settings.correlated:
        lasting.correlate(settings.correlated.model_dump(exclude_none=True))
    if settings.bias:
        lasting.offset(settings.bias)

    def expected(scope: Scope) -> Any:
        first, *others = (part(scope) for part in lasting.parts)
        return error.shifted(of.evaluate(scope), sum(others, first))

    whole = expected if lasting.parts else of.evaluate
    return Observation(
        of, settings.error, error, terms, whole, lasting.stated, lasting.priors, lasting.process
    )


def reading_of(observation: Observation) -> Expression:
    """A reading that is yet to be made, with all its errors."""
    if not isinstance(error := observation.error, Scatter):
        raise InputError(
            f"a reading of the kind '{observation.error_name}' has no band. Predict what it is `of`."
        )

    def reading(scope: Scope) -> Any:
        own = observation.terms["sd"].evaluate(scope) * error.quantile(scope[FRESH_ERROR])
        return error.shifted(observation.expected(scope), own)

    return replace(observation.of, evaluate=reading)


class _Lasting:
    def __init__(self, context: Context, sd: Expression | None, compile_text: Compile) -> None:
        self._context, self._sd, self._compile = context, sd, compile_text
        self.parts: list[Output] = []
        self.priors: dict[str, Prior] = {}
        self.stated: dict[str, Expression] = {}
        self.process: ProcessSpec | None = None

    def correlate(self, given: Mapping[str, str]) -> None:
        name, table = (
            f"{self._context.name}.correlated",
            {"type": "mean-reverting", "sd": 1, "time": 1, **given},
        )
        with at_key("correlated"):
            process = build_process(table, replace(self._context, name=name), False).compiled(self._compile)
        terms = dict(process.terms or {})
        self.stated |= {f"correlated.{key}": terms[key] for key in given}
        if "sd" not in given:
            terms["sd"] = replace(terms["sd"], evaluate=self._learned_size("correlated"))
        if "time" not in given:
            days = self._parameter("correlated_days", _about(_USUAL_DAYS, _MEMORY_SPREAD))
            terms["time"] = replace(terms["time"], evaluate=lambda scope: days(scope) * (DAY / YEAR))
        self.process = replace(process, in_errors=True, terms=terms)
        self.parts.append(itemgetter(name))

    def offset(self, given: str | bool) -> None:
        if isinstance(given, str):
            with at_key("bias"):
                stated = self.stated["bias"] = self._compile(given)
            if not stated.names:
                if not (sd := float(stated.evaluate({}))) >= 0:
                    raise KeyedError("bias", f"this is a standard deviation, and cannot be {given}.")
                self.parts += [self._parameter("bias", Prior(dist="normal", mean=0, sd=sd))] if sd else []
                return
        size = stated.evaluate if isinstance(given, str) else self._learned_size("bias")
        deviations = self._parameter("bias_deviations", Prior(dist="normal", mean=0, sd=1))
        self.parts.append(lambda scope: size(scope) * deviations(scope))

    def _learned_size(self, key: str) -> Output:
        if (sd := self._sd) is None:
            raise KeyedError(key, "this kind of error has no `sd` to guess a size from. State the size.")
        if not sd.names and (stated := float(sd.evaluate({}))) > 0:
            return self._parameter(f"{key}_sd", _about(stated, _SIZE_SPREAD))
        ratio = self._parameter(f"{key}_over_sd", _about(1.0, _SIZE_SPREAD))
        return lambda scope: ratio(scope) * sd.evaluate(scope)

    def _parameter(self, key: str, prior: Prior) -> Output:
        self.priors[name := f"{self._context.name}.{key}"] = prior
        return itemgetter(name)


def _about(median: float, spread: float) -> Prior:
    return Prior(
        dist="lognormal", mean=median * math.exp(spread**2 / 2), cov=math.sqrt(math.expm1(spread**2))
    )
