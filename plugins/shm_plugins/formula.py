"""The model that is written entirely in the structure file."""

from shm_daemon.plugin import Model, Settings


class Formula(Model[Settings]):
    """Any mechanism, written as expressions over your own parameters."""

    def default_particles(self) -> int:
        return 2000  # formulas are the ones that take long streams of single readings
