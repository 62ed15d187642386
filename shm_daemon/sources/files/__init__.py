"""Recorded files in, records out.

A reader plugin finds a file's tables (`inputs`). An `outline` says what a table holds: its `times` and its
`series`. `layout` gives each channel its cells, `streams` turns them into records in `order` of time, and
`merge` joins the streams of all files. `drafting` goes the same way, to write a structure file.
"""

from shm_daemon.sources.files.drafting.draft import draft_structure
from shm_daemon.sources.files.reading import read_files

__all__ = ["draft_structure", "read_files"]
