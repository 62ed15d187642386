"""Processes on this machine, or the workers of a Dask cluster."""

import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack

from shm_daemon.errors import InputError
from shm_daemon.process import usable_cores


def start_workers(
    stack: ExitStack, jobs: int, workers: int | None, scheduler: str | None
) -> tuple[Executor, int]:
    """With the number of jobs that it runs at once."""
    if not scheduler:
        count = max(min(workers or usable_cores(), jobs), 1)
        return stack.enter_context(ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))), count
    try:
        from distributed import Client

        client = stack.enter_context(Client(scheduler, timeout=10))
    except ImportError:
        raise InputError("--scheduler needs Dask. Install shm-daemon with its `cluster` extra.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    executor: Executor = client.get_executor(pure=False)
    return executor, max(sum(client.nthreads().values()), 1)
