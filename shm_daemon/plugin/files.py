"""The files that a structure file names, as they were when it was loaded."""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from glob import glob
from hashlib import blake2b
from pathlib import Path

from shm_daemon.errors import InputError

_FILE, _MATCHES = "file:", "matches:"


class Files:
    """Each is read from the disk once, so a model never sees two versions.

    `packed` is what `pack` gave earlier. It comes before the disk, and so makes a replay exact.
    `may_lack` says that no number will be asked for, so a model may do without its runs.
    """

    def __init__(self, packed: Mapping[str, str] | None = None, may_lack: bool = False) -> None:
        self._packed, self.may_lack = dict(packed or {}), may_lack
        self._digests: dict[str, bytes] = {}
        self._asked: dict[str, set[str]] = {}

    def read(self, folder: Path, name: str, user: str) -> bytes:
        """`user` is the plugin that asks."""
        if _FILE + name not in self._packed:
            try:
                self._keep(_FILE + name, (folder / name).read_bytes())
            except OSError as error:
                raise InputError(f"cannot read {folder / name}: {error.strerror or error}.") from None
        return self._kept(_FILE + name, user)

    def find(self, folder: Path, pattern: str, user: str) -> list[str]:
        if _MATCHES + pattern not in self._packed:
            matches = sorted(glob(pattern, root_dir=folder), key=Path)  # noqa: PTH207
            names = [pattern] if (folder / pattern).is_file() else matches
            self._keep(_MATCHES + pattern, json.dumps(names).encode())
        return list(json.loads(self._kept(_MATCHES + pattern, user)))

    def _keep(self, key: str, data: bytes) -> None:
        self._packed[key] = b64encode(zlib.compress(data, 1)).decode()

    def _kept(self, key: str, user: str) -> bytes:
        self._asked.setdefault(user, set()).add(key)
        return zlib.decompress(b64decode(self._packed[key]))

    @property
    def names(self) -> list[str]:
        return [key.removeprefix(_FILE) for key in self._packed if key.startswith(_FILE)]

    def pack(self) -> dict[str, str]:
        return dict(self._packed)

    def digest(self, user: str | None = None) -> str:
        """Of all, or of those that one plugin has asked for. Empty if there are none."""
        keys = sorted(self._packed if user is None else self._asked.get(user, ()))
        for key in set(keys) - self._digests.keys():
            # Of the contents, since another machine may compress them otherwise.
            self._digests[key] = blake2b(zlib.decompress(b64decode(self._packed[key]))).digest()
        whole = b"".join(key.encode(errors="replace") + self._digests[key] for key in keys)
        return blake2b(whole, digest_size=16).hexdigest() if keys else ""
