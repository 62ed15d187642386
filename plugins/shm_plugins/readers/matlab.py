"""Version 7.3 is HDF5, and is read in slices. Earlier versions are unpacked once, by SciPy.

SciPy's parser can crash the interpreter on a damaged file, so it runs in a process of its own: this module.
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Reader, Source, Table, check_fits, require
from shm_plugins.readers.arrays import Mapped, tables_of


def _hierarchical(source: Source) -> Iterator[Mapping[str, Any]]:
    with require("h5py").File(source.path(), "r") as file:
        names: list[str] = []
        file.visit(names.append)
        stored = {name.replace("/", "."): file[name] for name in names if not name.startswith("#")}
        yield {
            name: item
            for name, item in stored.items()
            if hasattr(item, "shape") and item.attrs.get("MATLAB_class") != b"char"
        }


def _fields(structure: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in structure.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "fiub":
            yield prefix + name, value


def _unpack(path: str, folder: str) -> list[str]:
    """Writes 0.npy, 1.npy and so on, and returns their variables' names."""
    import scipy.io

    check_fits(sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path, appendmat=False)))
    variables = scipy.io.loadmat(path, appendmat=False, simplify_cells=True)
    arrays = {name: array for name, array in _fields(variables, "") if not name.startswith("__")}
    for number, array in enumerate(arrays.values()):
        np.save(Path(folder, f"{number}.npy"), array, allow_pickle=False)
    return list(arrays)


class Matlab(Reader):
    """MATLAB vectors, matrices and structures of them."""

    suffixes = (".mat",)

    def recognises(self, head: bytes) -> bool:
        return head.startswith((b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file"))

    def tables(self, source: Source) -> Iterator[Table]:
        with source.open() as stream:
            if stream.read(10) == b"MATLAB 7.3":
                return tables_of(_hierarchical, source)
        folder = tempfile.mkdtemp(prefix="shm-daemon-")
        weakref.finalize(source, shutil.rmtree, folder, ignore_errors=True)
        command = [sys.executable, "-P", "-m", __name__, str(source.path()), folder]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] if done.returncode > 0 else "SciPy crashed on it"
            raise InputError(f"the file is damaged or cannot be read ({cause:.200}).")
        arrays = {name: Mapped(Path(folder, f"{n}.npy")) for n, name in enumerate(json.loads(done.stdout))}
        return tables_of(lambda source: iter([arrays]), source)


if __name__ == "__main__":
    print(json.dumps(_unpack(*sys.argv[1:])))
