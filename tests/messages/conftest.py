from pathlib import Path

import pytest
from gateways import NOW, as_bytes

from shm_daemon.config.structure import parse_structure
from shm_daemon.plugin import Record
from shm_daemon.sources.routing import Router


class Site:
    """A router over structures given as their `[channels]` tables."""

    def __init__(self, channels=None, head="", memory=None, **others):
        self.structures = [
            parse_structure(f"built = 2000-01-01\n{head}\n[channels]\n{text}", Path(f"{name}.toml"))
            for name, text in (others or {"pier": channels}).items()
        ]
        self.router = Router(self.structures, memory)

    def send(self, payload, topic="gw", received=NOW, retained=False):
        """The records as (time, values), and the reasons for rejections."""
        self.routed = self.router.route(topic, as_bytes(payload), received, retained)
        items = [item for _, (item, _) in self.routed]
        records = [(item.time, dict(item.values)) for item in items if isinstance(item, Record)]
        return records, [item.reason for item in items if not isinstance(item, Record)]


@pytest.fixture(scope="session")
def site():
    return Site
