"""A plan's settings, checked against the model that they concern."""

from collections.abc import Mapping
from dataclasses import dataclass

from shm_daemon.config.model import ModelSpec
from shm_daemon.config.plan import PlanSettings, Technique
from shm_daemon.config.validation import KeyedError, at_key
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin import ChannelInfo


@dataclass(frozen=True)
class Brief:
    settings: PlanSettings
    model: str
    limits: Mapping[str, float]
    """The cost of each; without costs, its target index."""
    techniques: Mapping[str, Technique]

    @property
    def has_costs(self) -> bool:
        return bool(self.settings.failures)


def build_brief(
    settings: PlanSettings, models: Mapping[str, ModelSpec], channels: Mapping[str, ChannelInfo]
) -> Brief:
    spec = _model(settings, models)
    techniques = settings.inspections or {
        name: Technique.model_validate({}) for name in spec.observations if channels[name].inspection
    }
    for name, technique in techniques.items():
        with at_key(f"inspections.{name}.repair_if"):
            error = spec.observations[name].error
            codes = [error.encode(each)[1] for each in technique.repair_if or ()]
            if error.outcomes() is None and not all(codes):
                raise InputError('give a bound, such as ">3" or "<17".')
            if error.outcomes() == () and not codes:
                raise InputError('this kind of inspection needs it, such as "<500" for a proof load of 500.')
    if settings.failures:
        if not settings.repairs:
            raise KeyedError("repairs", f"give the cost of a repair, as repairs.{spec.name} = 100.")
        if techniques and not settings.inspections:
            raise KeyedError(
                "inspections", f"give what each costs, as inspections.{next(iter(techniques))} = 5."
            )
        return Brief(settings, spec.name, settings.failures, techniques)
    levels = (
        (name, limit.alert_beta if settings.target_beta is None else settings.target_beta)
        for name, limit in spec.limits.items()
    )
    if not (targets := {name: level for name, level in levels if level is not None}):
        raise KeyedError(
            "failures", "give what a failure costs, or else a target_beta, or an alert level on a limit."
        )
    return Brief(settings, spec.name, targets, techniques)


def _model(settings: PlanSettings, models: Mapping[str, ModelSpec]) -> ModelSpec:
    able = [spec for spec in models.values() if spec.limits]
    for key, noun, names, offered in (
        ("repairs", "model", settings.repairs, lambda spec: [spec.name]),
        ("failures", "limit", settings.failures, lambda spec: spec.limits),
        ("inspections", "observed channel", settings.inspections, lambda spec: spec.observations),
    ):
        for name in names:
            choices = [each for spec in able for each in offered(spec)]
            if not (able := [spec for spec in able if name in offered(spec)]):
                problem = f"a plan concerns one model, which has no such {noun}. {suggest(name, choices)}"
                raise KeyedError(f"{key}.{name}", problem)
    able = [spec for spec in able if spec.observations] or able
    if len(able) != 1:
        raise InputError("a plan concerns one model with a limit. Name its inspections, or its repair.")
    return able[0]
