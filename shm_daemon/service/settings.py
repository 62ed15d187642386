"""How one daemon is set up."""

import ipaddress
import time
from collections.abc import Callable, Sequence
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


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
