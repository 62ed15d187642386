"""How one daemon is set up."""

import ipaddress
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from shm_daemon.sources.broker import Broker, Version


def wall_clock() -> int:
    return time.time_ns() // 1000


@dataclass(frozen=True)
class DaemonSettings:
    structures: Sequence[Path]
    data: Path
    http: tuple[str, int]
    broker: Broker | None = None
    mqtt_version: Version | None = None
    client_id: str | None = None
    token: str | None = field(default=None, repr=False)
    workers: int | None = None
    shard: tuple[int, int] = (0, 1)
    seed: int | None = None
    webhooks: Sequence[str] = field(default=(), repr=False)
    alertmanagers: Sequence[str] = field(default=(), repr=False)
    alerts_topic: str | None = None
    clock: Callable[[], int] = wall_clock
    """Microseconds since 1970. The demo has its own."""
    running_clock: Callable[[], int] | None = None
    """Shows when `clock` leaps. Without it, every leap is followed at once."""
    embedded: bool = False
    """The broker is the daemon's own."""
    filters: Sequence[str] = ()
    """To subscribe to, in place of those that the structures call for."""
    watched: Sequence[Path] = ()
    sources: Sequence[str] = field(default=(), repr=False)
    """Each as KIND:ADDRESS."""
    take_over: bool = False
    mqtt_actions: bool = True
    tokens_file: Path | None = None
    login: bool = False
    hosts: Sequence[str] = ()
    people: Mapping[str, Collection[str]] = field(default_factory=dict, repr=False)
    """By Apprise address, the severities that go there."""
    reminders: Mapping[str, float] = field(default_factory=dict)
    """By severity, the seconds between them."""
    page_url: str | None = None
    heartbeats: Sequence[str] = field(default=(), repr=False)
    heartbeat_seconds: float = 60.0


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
