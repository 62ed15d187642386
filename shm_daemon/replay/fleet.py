"""Replays a folder of structures over processes or a Dask cluster."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace

from shm_daemon.errors import InputError
from shm_daemon.monitor.status import Status
from shm_daemon.process import usable_cores
from shm_daemon.replay.run import Job, Progress, replay


def replay_all(
    jobs: Sequence[Job], progress: Progress, workers: int | None, scheduler: str | None
) -> list[Status]:
    """Dask's workers must see the same files at the same paths."""
    with ExitStack() as stack:
        if scheduler:
            executor = _cluster(scheduler, stack)
        else:
            count = min(workers or usable_cores(), len(jobs))
            executor = stack.enter_context(ProcessPoolExecutor(count, multiprocessing.get_context("spawn")))
        futures = [executor.submit(replay, _absolute(job)) for job in jobs]
        try:
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(done / len(jobs))
        finally:
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]


def _absolute(job: Job) -> Job:
    inputs = [path.absolute() for path in job.inputs]
    return replace(job, structure=job.structure.absolute(), inputs=inputs, out=job.out.absolute())


def _cluster(address: str, stack: ExitStack) -> Executor:
    try:
        from distributed import Client

        client = stack.enter_context(Client(address, timeout=10))
    except ImportError:
        raise InputError("--scheduler needs Dask. Install shm-daemon with its `cluster` extra.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    executor: Executor = client.get_executor(pure=False)
    return executor
