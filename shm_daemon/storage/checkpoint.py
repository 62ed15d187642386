"""A monitor's state on disk: a zip of one JSON document and one run of numbers, with checksums."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from shm_daemon.arrays import State
from shm_daemon.storage.files import NewerFormatError, file_stem, replacing

VERSION = 2
_ARRAY = "$array"


def checkpoint_path(folder: Path, structure: str) -> Path:
    return folder / "checkpoints" / f"{file_stem(structure)}.zip"


def save(path: Path, state: State) -> None:
    numbers = bytearray()

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")
        # Memory order is kept, because it decides the order of sums and so the last digit of results.
        order = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
        start = len(numbers)
        numbers.extend(value.T.tobytes() if order == "F" else value.tobytes())
        return {_ARRAY: [value.dtype.str, value.shape, order, start]}

    document = json.dumps({"version": VERSION, "state": state}, default=set_aside)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", document)
        archive.writestr("numbers", numbers)


def load(path: Path) -> State:
    with zipfile.ZipFile(path) as archive:
        document, numbers = archive.read("state.json"), archive.read("numbers")

    def bring_back(entry: dict[str, Any]) -> Any:
        if _ARRAY not in entry:
            return entry
        dtype, shape, order, start = entry[_ARRAY]
        flat = np.frombuffer(numbers, np.dtype(dtype), int(np.prod(shape)), start)
        return flat.reshape(shape, order=order).copy(order="K")

    content = json.loads(document, object_hook=bring_back)
    if content["version"] > VERSION:
        raise NewerFormatError(path, content["version"])
    return dict(content["state"])
