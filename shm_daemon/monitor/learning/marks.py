"""Fingerprints of readings, by which a fitted file knows those that made its priors."""

import zlib

from shm_daemon.inference.evidence import Term


def mark(term: Term) -> str:
    """Of the channel, the age to about an hour, and the value."""
    return f"{zlib.crc32(f'{term.source} {term.age:.4f} {term.row[-2]:.6g}'.encode()):08x}"
