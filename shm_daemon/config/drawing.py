"""A picture of the structure, and where on it each channel is measured."""

from base64 import b64encode
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin import Settings

Percent = Annotated[float, Field(ge=0, le=100)]

_LARGEST = 1_000_000
"""Bytes. The picture is stored with each saved status, and goes into each report."""
_SIGNATURES = {b"\x89PNG\r\n\x1a\n": "image/png", b"\xff\xd8\xff": "image/jpeg"}


class Drawing(Settings):
    image: str
    """An SVG, PNG or JPEG file, from the structure file's folder."""
    places: dict[str, tuple[Percent, Percent]] = Field(default_factory=dict)
    """By channel, how far it is from the left and from the top, in per cent."""

    def shown(self, folder: Path, channels: Collection[str]) -> dict[str, Any]:
        """For the page. What is wrong goes under `problems`: a lost picture must not stop the monitoring."""
        problems = [
            f"drawing.places: there is no channel '{name}'. {suggest(name, channels)}"
            for name in self.places
            if name not in channels
        ]
        try:
            image = _embedded(folder / self.image)
        except InputError as error:
            image, problems = None, [f"drawing.image: {self.image} {error}", *problems]
        places = {name: list(place) for name, place in self.places.items() if name in channels}
        return {"image": image, "places": places, "problems": problems}


def _embedded(path: Path) -> str:
    """As the address of an `img` element, in which a browser runs no script and fetches nothing."""
    try:
        if not path.is_file():
            raise InputError("is not a file. Its path starts from the structure file's folder.")
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if len(data) > _LARGEST:
        raise InputError(f"is over {_LARGEST // 1000} kB. Make it smaller.")
    kind = next((kind for start, kind in _SIGNATURES.items() if data.startswith(start)), None)
    if kind is None and not (b"<svg" in data and b"http://www.w3.org/2000/svg" in data):
        raise InputError("is not a PNG, a JPEG, or an SVG with its xmlns.")
    return f"data:{kind or 'image/svg+xml'};base64,{b64encode(data).decode()}"
