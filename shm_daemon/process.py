"""Settings for the project's own processes. A program that uses the Python interface keeps its own."""

import ctypes
import gc
import logging
import os
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def prepare_process() -> None:
    """Call it before NumPy is imported. Child processes inherit the variables."""
    # The matrices are small, so threads only slow them down, and make results depend on the core count.
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    gc.set_threshold(50_000)  # rows pile up by the thousand, and hardly anything forms a cycle
    if sys.platform == "linux":
        # Otherwise glibc hands each temporary array back to the kernel, and faults it in again.
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 4 << 20)
            ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 16 << 20)
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("shm_daemon").setLevel(logging.INFO)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
