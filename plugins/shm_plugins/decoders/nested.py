"""JSON of any shape."""

from collections.abc import Iterator

from shm_daemon.plugin.decoders import Decoder, Frame, json_of


class Json(Decoder):
    """Any JSON object, or a list of them; `field` is the path to a value.

    A bare number or word is the field `value`.
    """

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        document = json_of(payload, or_text=True)
        for entry in document if isinstance(document, list) and document else [document]:
            yield Frame(entry if isinstance(entry, dict) else {"value": entry})
