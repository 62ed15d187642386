"""A broker of the daemon's own, for trials. It keeps nothing across its own death."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from shm_daemon.errors import InputError
from shm_daemon.plugin.decoders import MAX_PAYLOAD
from shm_daemon.sources.broker import Broker

_LOOPBACK = "127.0.0.1"


def is_embedded(url: str | None) -> bool:
    return url is not None and url.partition(":")[0] == "embedded"


def open_port(preferred: int) -> int:
    """That port on loopback if it is free, else any that is."""
    try:
        with socket.create_server((_LOOPBACK, preferred)) as listener:
            return int(listener.getsockname()[1])
    except OSError:
        if not preferred:
            raise
        return open_port(0)


@contextmanager
def embedded_broker(url: str = "embedded") -> Iterator[Broker]:
    """`embedded` listens on loopback, on port 1883 if that is free; `embedded://HOST:PORT` says where."""
    try:
        import iotcore
    except ImportError:
        raise InputError(
            "the embedded broker is missing. Install shm-daemon with its `broker` extra."
        ) from None
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or _LOOPBACK, parts.port or open_port(1883)
        server = iotcore.Broker(listen=host, port=port, max_payload_size=MAX_PAYLOAD)
        server.start()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot start a broker at {url}: {error}") from None
    try:
        yield Broker(_LOOPBACK if host == "0.0.0.0" else host, port)
    finally:
        server.stop()
