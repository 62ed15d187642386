"""Imported first by a benchmark: one thread, as the command has, and the tests' helpers on the path."""

import sys
from pathlib import Path

from shm_daemon.process import prepare_process

prepare_process()
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def peak_megabytes(process):
    """The sum of the peak resident memory of a process and its children, shared pages counted in each."""
    total = 0
    for member in [process, *process.children(recursive=True)]:
        status = Path(f"/proc/{member.pid}/status").read_text()
        total += int(status.partition("VmHWM:")[2].split()[0]) / 1024
    return total
