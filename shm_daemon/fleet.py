"""Spreads structures over hosts, and replays over processes or a Dask cluster."""

import hashlib
import multiprocessing
import os
import re
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from shm_daemon.errors import InputError

if TYPE_CHECKING:
    from shm_daemon.monitor.status import Status
    from shm_daemon.replay import Job, Progress


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {text}: write I/N with I from 0 to N - 1, such as 0/2 and 1/2.")
    return int(match[1]), int(match[2])


def shard_of(name: str, count: int) -> int:
    """Rendezvous hashing: a further shard takes only its own share, and no other structure moves."""
    return max(range(count), key=lambda shard: hashlib.sha256(f"{shard}/{name}".encode()).digest())


def replay_all(
    jobs: Sequence["Job"], progress: "Progress", workers: int | None, scheduler: str | None
) -> list["Status"]:
    """Dask's workers must see the same files at the same paths."""
    from shm_daemon.replay import replay

    with ExitStack() as stack:
        if scheduler:
            executor = _cluster(scheduler, stack)
        else:
            count = min(workers or os.cpu_count() or 1, len(jobs))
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


def _absolute(job: "Job") -> "Job":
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
