"""The model that is written entirely in the structure file."""

from shm_daemon.plugin import Model, Settings


class Formula(Model[Settings]):
    """Any mechanism, written as expressions over your own parameters."""
