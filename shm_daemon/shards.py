"""Which host runs which structure."""

import hashlib
import re

from shm_daemon.errors import InputError


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {text}: write I/N with I from 0 to N - 1, such as 0/2 and 1/2.")
    return int(match[1]), int(match[2])


def shard_of(name: str, count: int) -> int:
    """Rendezvous hashing: a further shard takes only its own share, and no other structure moves."""
    return max(range(count), key=lambda shard: hashlib.sha256(f"{shard}/{name}".encode()).digest())
