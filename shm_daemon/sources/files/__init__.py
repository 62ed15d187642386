"""Recorded files in, records out.

A reader plugin finds a file's tables (`inputs`). `layout` matches their columns to channels and a `clock`,
`streams` turns rows into records, and `merge` puts the streams of all files in order of time.
"""

from shm_daemon.sources.files.draft import draft_structure
from shm_daemon.sources.files.reading import read_files

__all__ = ["draft_structure", "read_files"]
