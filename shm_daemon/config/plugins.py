"""A plugin as the structure file sets it up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from shm_daemon.config.validation import KeyedError, at_key, validate
from shm_daemon.plugin import Context, Plugin, Settings, registry

PluginT = TypeVar("PluginT", bound=Plugin[Any])


@dataclass(frozen=True)
class Configured(Generic[PluginT]):
    """Plugins may hold state, so each monitor makes its own instance."""

    plugin: type[PluginT]
    settings: Settings
    context: Context

    def create(self) -> PluginT:
        return self.plugin(self.settings, self.context)


def configure(
    group: str, base: type, key: str, table: Mapping[str, Any], shared: Mapping[str, Any], context: Context
) -> Configured[Any]:
    """The plugin that `table[key]` names, set up from the keys of `table` that are not `shared`."""
    if not isinstance(table.get(key), str):
        raise KeyedError(key, f"give one of: {', '.join(registry.installed(group))}.")
    with at_key(key):
        plugin = registry.load(group, table[key])
        if not (isinstance(plugin, type) and issubclass(plugin, base) and issubclass(plugin, Plugin)):
            raise registry.PluginError(f"the plugin '{table[key]}' is not a subclass of {base.__name__}.")
    own = {name: value for name, value in table.items() if name not in shared}
    return Configured(plugin, validate(plugin.settings_type, own, context.timezone, shared), context)
