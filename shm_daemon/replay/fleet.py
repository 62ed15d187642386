"""Replays a folder of structures over processes or a Dask cluster."""

import glob
import logging
import multiprocessing
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from shm_daemon.config.structure import load_structure
from shm_daemon.errors import InputError
from shm_daemon.monitor.status import Status
from shm_daemon.process import usable_cores
from shm_daemon.replay.run import Job, Progress, data_folder, replay

logger = logging.getLogger(__name__)


def inputs_for(name: str, inputs: Sequence[Path]) -> list[Path]:
    """What may be a structure's: a folder's NAME/ or NAME.*, and whatever is named outright."""
    own: list[Path] = []
    for path in _expanded(inputs):
        if path.is_dir() and not data_folder([path]):
            mine = [child for child in _children(path) if _owner(child, [name])]
            own += mine or ([path] if path.name == name else [])
        else:
            own.append(path)
    if not own:
        raise InputError(
            f"no recording for '{name}': expected {name}.csv or a folder {name}/ in {inputs[0]}."
        )
    return own


def _expanded(inputs: Sequence[Path]) -> Iterator[Path]:
    """A pattern that matches nothing stays, for the reader to refuse."""
    for path in inputs:
        matches = [] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
        yield from sorted(map(Path, matches)) or [path]


def _children(folder: Path) -> list[Path]:
    return [child for child in sorted(folder.iterdir()) if child.suffix != ".toml"]


def _owner(path: Path, names: Collection[str], marks: str = ".") -> str | None:
    """The name before one of `marks`. The longest wins, so pier.2.csv is `pier.2`'s before `pier`'s."""
    text = path.name + "."
    stems = (text[:end] for end in reversed(range(len(text))) if text[end] in marks)
    return next((stem for stem in stems if stem in names), None)


def _kept_apart(jobs: Sequence[Job]) -> list[Job]:
    """A recording that is named after one structure, or lies in its folder, goes to no other."""
    if data_folder(jobs[0].inputs):
        return list(jobs)
    named = {load_structure(job.structure).name: job for job in jobs}
    owners = {
        path: _owner(path, named, ".-_ ") or (path.parent.name if path.parent.name in named else None)
        for path in dict.fromkeys(path for job in jobs for path in job.inputs)
    }
    apart = []
    for name, job in named.items():
        if not (own := [path for path in job.inputs if owners[path] in (name, None)]):
            raise InputError(f"no recording for '{name}': expected {name}.csv or a folder {name}/.")
        apart.append(replace(job, inputs=own))
    if len(jobs) > 1:
        _warn_of_strays({path: owners[path] for job in apart for path in job.inputs}, named)
    return apart


def _warn_of_strays(owners: Mapping[Path, str | None], names: Collection[str]) -> None:
    rule = "A structure's own recordings are NAME.* or lie in NAME/."
    if shared := [str(path) for path, owner in owners.items() if owner is None]:
        logger.warning("Every structure reads %.200s. %s", ", ".join(shared), rule)
    starts = tuple(name.casefold() for name in names)
    for folder in dict.fromkeys(path.parent for path in owners if _owner(path, names) and path.exists()):
        for path in _children(folder):
            if path not in owners and (folder.name in names or path.name.casefold().startswith(starts)):
                logger.warning("No structure reads %s. %s", path, rule)


def replay_all(
    jobs: Sequence[Job], progress: Progress, workers: int | None, scheduler: str | None
) -> list[Status]:
    """Dask's workers must see the same files at the same paths."""
    jobs = _kept_apart(jobs)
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
