"""Puts the parts of a mode shape on one scale, though their channels' units differ."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from shm_daemon.plugin import Context, InputError


def common_scale(context: Context, channels: Collection[str], preferred: Sequence[str] = ()) -> list[float]:
    """Each channel's factor to the first unit of its kind: among the `preferred`, then the channels' own."""
    units = [context.channel(channel).unit for channel in channels]

    def factor(channel: str) -> float:
        for wanted in filter(None, [*preferred, *units]):
            with suppress(InputError):
                return context.factor(channel, wanted)
        return 1.0

    return [factor(channel) if len(set(units)) > 1 else 1.0 for channel in channels]
