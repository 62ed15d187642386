"""Moves a monitor to an edited structure file, rebuilding only the models that the edit changed."""

import tomllib
from collections.abc import Iterable
from typing import Any

from shm_daemon.monitor.monitor import Monitor
from shm_daemon.plugin import Notice, Record

_DELIVERY_KEYS = {"topic", "column", "format", "field", "time_field", "where"}


def revise(old: Monitor, new: Monitor, history: Iterable[Record]) -> list[str]:
    """Brings the fresh monitor `new` to where `old` is. Returns the names of the models rebuilt."""
    before, after = _fingerprints(old), _fingerprints(new)
    models = dict(new.pipeline.models)
    rebuilt = [name for name in models if before.get(name) != after[name]]
    old.settle()
    earlier = old.state()
    if rebuilt or before[None] != after[None]:
        # An unchanged model sits out, unless others may read the channels that it makes.
        new.pipeline.models = {
            n: model for n, model in models.items() if n in rebuilt or model.plugin.produces()
        }
        new.pipeline.connect()
        new.assessing = False
        for record in history:
            new.feed(record)
            new.take_results()
        new.settle()
        new.take_results()
        new.pipeline.models, new.assessing = models, True
        new.pipeline.connect()
    else:
        new.restore(earlier)
    for name in models.keys() - rebuilt:
        models[name].restore(earlier["pipeline"]["models"][name])
    new.log.next_ticket = max(new.log.next_ticket, old.log.next_ticket)
    new.counts = dict(old.counts)
    new.latest = {
        key: [row for row in rows if row.model in models.keys() - rebuilt] for key, rows in old.latest.items()
    }
    new.results = old.take_results()
    _carry_alerts(old, new, rebuilt)
    new.reassess()
    return rebuilt


def _carry_alerts(old: Monitor, new: Monitor, rebuilt: list[str]) -> None:
    """An alert that holds before and after the edit is neither resolved nor raised again."""
    found, now = new.alerts.active, new.now or 0
    new.alerts.active = dict(old.alerts.active)
    for key, row in old.alerts.active.items():
        name, owner, channel = key
        model = new.pipeline.models.get(owner or "")
        limit = model.spec.limits.get(name) if model else None
        if model and limit and limit.alert_beta is not None:
            model.carry_alert(name, row.time)
        elif key not in found and (model is None or owner in rebuilt):
            new.alerts.post(now, owner, Notice(name, False, "The structure file was changed.", channel))
    for (name, owner, channel), row in found.items():
        new.alerts.post(now, owner, Notice(name, True, row.summary, channel))


def _fingerprints(monitor: Monitor) -> dict[str | None, Any]:
    """All that each model's state depends on; under None, all that the rest of the monitor does."""
    structure = monitor.structure
    table = tomllib.loads(structure.text)
    common = (structure.settings.built, structure.settings.timezone, monitor.seed)
    origins: dict[str, Any] = {
        name: channel.model_dump(exclude=_DELIVERY_KEYS) for name, channel in structure.channels.items()
    }
    for name, feature in monitor.pipeline.features.items():
        origin = (table["features"][name], {channel: origins[channel] for channel in feature.consumes()})
        origins |= dict.fromkeys(feature.produces(), origin)
    prints: dict[str | None, Any] = {}
    for name, model in monitor.pipeline.models.items():
        used = {*model.spec.observations, *model.input_channels, *model.plugin.consumes()}
        prints[name] = (common, table["models"][name], {channel: origins.get(channel) for channel in used})
        origins |= dict.fromkeys(model.plugin.produces(), prints[name])
    return prints | {None: (common, origins, table.get("features"), list(prints))}
