"""One `models.NAME` table, checked and compiled."""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from scipy.special import ndtri

from shm_daemon.arrays import Array
from shm_daemon.config.expressions import CONSTANTS, Expression, compile_expression
from shm_daemon.config.plugins import Configured, configure
from shm_daemon.config.priors import Prior
from shm_daemon.config.schema import LimitSettings, ModelSettings, ObservationSettings
from shm_daemon.config.unit_checks import require_same_units
from shm_daemon.config.validation import KeyedError, at_key, validate
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin import Context, ErrorKind, Model
from shm_daemon.plugin.records import parse_number

CLOCKS = ("age", "service_age")
Compile = Callable[[str], Expression]


@dataclass(frozen=True)
class Observation:
    of: Expression
    error_name: str
    error: ErrorKind[Any]
    terms: Mapping[str, Expression]


@dataclass(frozen=True)
class Limit:
    settings: LimitSettings
    expression: Expression

    @property
    def is_margin(self) -> bool:
        return self.settings.margin is not None

    @property
    def alert_beta(self) -> float | None:
        """The index under which the alert fires, however the file gives it."""
        if self.settings.alert_above_probability is None:
            return self.settings.alert_below_beta
        return -float(ndtri(self.settings.alert_above_probability))


@dataclass(frozen=True)
class ModelSpec:
    name: str
    type: str
    plugin: Configured[Model[Any]]
    filter: str
    particles: int
    constants: Mapping[str, float]
    priors: Mapping[str, Prior]
    correlation: Array
    """Between the normal variables behind `priors`, in their order."""
    defines: Mapping[str, Expression]
    observations: Mapping[str, Observation]
    limits: Mapping[str, Limit]


def build_model(table: Mapping[str, Any], context: Context) -> ModelSpec:
    shared = ModelSettings.model_fields
    given = [
        name for key in ("parameters", "define") if isinstance(table.get(key), dict) for name in table[key]
    ]
    configured = configure("models", Model, "type", table, shared, replace(context, given=frozenset(given)))
    settings = validate(ModelSettings, {key: table[key] for key in table if key in shared})
    plugin: Model[Any] = configured.create()
    constants, priors = _parameters(settings, plugin)
    names = _names(settings, plugin, [*constants, *priors], context)

    def compile_text(text: str) -> Expression:
        return compile_expression(text, names, plugin.functions())

    observations, limits = {}, {}
    for channel, entry in settings.observe.items():
        with at_key(f"observe.{channel}"):
            context.channel(channel)
            observations[channel] = _observation(entry, compile_text, replace(context, name=channel))
    defaults = plugin.default_limits()
    for name, keys in (settings.limits or defaults).items():
        with at_key(f"limits.{name}"):
            own = "margin" in keys or "probability" in keys
            limit = validate(LimitSettings, keys if own else {**defaults.get(name, {}), **keys})
            with at_key("probability" if limit.margin is None else "margin"):
                limits[name] = Limit(limit, compile_text(limit.margin or limit.probability or ""))
    with at_key("correlations"):
        correlation = _correlation(settings, list(priors))
    defines = _defines(settings, compile_text)
    expressions = {f"define.{name}": each for name, each in defines.items()}
    expressions |= {f"limits.{name}": limit.expression for name, limit in limits.items()}
    for channel, observed in observations.items():
        terms = {"of": observed.of, **observed.terms}
        expressions |= {f"observe.{channel}.{key}": each for key, each in terms.items()}
    require_same_units(plugin, expressions, context)
    if declared := plugin.parameters():
        # A misspelt name would otherwise leave the default in force, unseen.
        for name in sorted(set(given) - set(declared).union(*(each.names for each in expressions.values()))):
            key = f"{'parameters' if name in settings.parameters else 'define'}.{name}"
            raise KeyedError(key, f"neither the model nor any expression reads it. {suggest(name, declared)}")
    return ModelSpec(
        name=context.name,
        type=settings.type,
        plugin=configured,
        filter=settings.filter or plugin.default_filter,
        particles=settings.particles or plugin.default_particles(),
        constants=constants,
        priors=priors,
        correlation=correlation,
        defines=defines,
        observations=observations,
        limits=limits,
    )


def _parameters(settings: ModelSettings, plugin: Model[Any]) -> tuple[dict[str, float], dict[str, Prior]]:
    declared = plugin.parameters()
    # A plugin's parameter may be defined by an expression instead.
    given = {name: entry.default for name, entry in declared.items() if name not in settings.define}
    given |= settings.parameters
    constants, priors = {}, {}
    for name, entry in given.items():
        with at_key(f"parameters.{name}"):
            if entry is None:
                raise InputError(f"give a number or a prior ({declared[name].description}).")
            if isinstance(entry, Mapping):
                renewed = name in declared and declared[name].renewed
                priors[name] = validate(Prior, {"renewed": renewed, **entry})
            elif isinstance(entry, int | float) and not isinstance(entry, bool):
                constants[name] = parse_number(str(entry))
            else:
                raise InputError('give a number, or a prior like { dist = "normal", mean = 1, sd = 0.1 }.')
    return constants, priors


def _names(settings: ModelSettings, plugin: Model[Any], parameters: list[str], context: Context) -> set[str]:
    """Every name that an expression may use. An output hides a channel; any other clash is a mistake."""
    meanings = dict.fromkeys(context.channels, "a channel")
    meanings |= dict.fromkeys([*plugin.outputs(), *plugin.recall(0.0)], "an output of the model")
    meanings |= dict.fromkeys([*CLOCKS, *CONSTANTS], "a built-in name")
    for key, meaning, names in (
        ("parameters", "a parameter", parameters),
        ("define", "defined", settings.define),
    ):
        for name in names:
            if name in meanings:
                raise KeyedError(f"{key}.{name}", f"'{name}' is already {meanings[name]}. Rename one.")
            if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
                raise KeyedError(f"{key}.{name}", "an expression could not use this name. Choose another.")
            meanings[name] = meaning
    return {name for name in meanings if not name.startswith("_")}


def _defines(settings: ModelSettings, compile_text: Compile) -> dict[str, Expression]:
    defines = {}
    for name, text in settings.define.items():
        with at_key(f"define.{name}"):
            defines[name] = compile_text(text)
    try:
        TopologicalSorter({name: sorted(entry.names) for name, entry in defines.items()}).prepare()
    except CycleError as error:
        raise KeyedError("define", f"these depend on each other: {' → '.join(error.args[1])}.") from None
    return defines


def _observation(table: Mapping[str, Any], compile_text: Compile, context: Context) -> Observation:
    shared = ObservationSettings.model_fields
    error = configure("errors", ErrorKind, "error", {"error": "normal", **table}, shared, context).create()
    settings = validate(ObservationSettings, {key: table[key] for key in table if key in shared})
    compiled = {}
    for key, text in {"of": settings.of, **error.expressions()}.items():
        with at_key(key):
            compiled[key] = compile_text(text)
    return Observation(compiled.pop("of"), settings.error, error, compiled)


def _correlation(settings: ModelSettings, names: list[str]) -> Array:
    matrix = np.eye(len(names))
    for first, second, coefficient in settings.correlations:
        for name in first, second:
            if name not in names:
                raise InputError(f"'{name}' is not a parameter with a prior. {suggest(name, names)}")
        row, column = names.index(first), names.index(second)
        if matrix[row, column] != 0:
            raise InputError(f"'{first}' and '{second}' are the same, or are paired twice.")
        matrix[row, column] = matrix[column, row] = coefficient
    if names and np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise InputError("these coefficients contradict each other (not positive definite). Weaken some.")
    return matrix
