"""An optional table of a dynamic model's settings, such as a kind of evidence, and what it adds."""

from shm_daemon.plugin import Context, Model
from shm_daemon.plugin.base import SettingsT
from shm_daemon.plugin.linear import AnyLinearModel

MEASURED = "_system"
"""The name in the scope of the `System` that sensors see, so that its modes are found only once."""

DESIGNED = "_designed"
"""The same with any planned damper, for predictions."""


class Part(Model[SettingsT]):
    """Written like a model of its own. The whole model passes calls on to its parts, and joins the answers.

    A part sees only records with a channel that it `consumes`.
    """

    def __init__(self, settings: SettingsT, context: Context, structure: AnyLinearModel) -> None:
        super().__init__(settings, context)
        self.structure = structure
