"""Keys that say what a healthy sensor does."""

from shm_daemon.plugin import Settings


class ChannelHealth(Settings):
    """Part of `channels.NAME`."""
