"""The folder for a replay's results."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.journal import FILE_NAME
from shm_daemon.storage.parquet import STATUS_FOLDER, create_datasets
from shm_daemon.views import summaries

_FOLDERS = (*DATASETS, STATUS_FOLDER, summaries.FOLDER)


@contextmanager
def results_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write. Its content replaces any earlier results only if the replay succeeds."""
    if (out / FILE_NAME).exists():
        raise InputError(f"{out} is a daemon's data folder. Choose another --out.")
    earlier = [out / name for name in _FOLDERS if (out / name).exists()]
    if earlier and not overwrite:
        raise InputError(f"{out} already holds results. Choose another --out, or pass --overwrite.")
    for folder in earlier:
        ours = folder.is_dir() and all(
            child.suffix in (".parquet", ".json", ".summary") for child in folder.iterdir()
        )
        if not ours:
            raise InputError(f"{folder} holds files that are not results, so it is not replaced. Move it.")
    staging, new = out / ".partial", not out.exists()
    try:
        shutil.rmtree(staging, ignore_errors=True)
        create_datasets(staging)
    except OSError as error:
        raise InputError(f"{out}: cannot write results here: {error.strerror}.") from None
    try:
        yield staging
        for folder in earlier:
            shutil.rmtree(folder)
        for folder in staging.iterdir():
            folder.rename(out / folder.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if new and not any(out.iterdir()):
            out.rmdir()
