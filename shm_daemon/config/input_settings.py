"""Keys that say where a structure's data comes from and how it is written."""

from shm_daemon.plugin import Settings


class ChannelInput(Settings):
    """Part of `channels.NAME`."""

    topic: str | None = None
    """The MQTT topic; by default shm/<structure>/<channel>."""
    column: str | None = None
    """The column in recorded files; by default the name, ignoring case and a unit in brackets."""


class StructureInput(Settings):
    """Part of the file's top level."""

    time_column: str | None = None
    """The column that holds times, if it is not called `time`."""
