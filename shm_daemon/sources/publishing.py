"""Sends records to a broker, as a gateway would."""

import json
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import Record, Rejection
from shm_daemon.sources.broker import Broker, Login, parse_broker
from shm_daemon.sources.documents import to_document

logger = logging.getLogger(__name__)
_WINDOW = 200
_PATIENCE = 60.0

Publish = Callable[[str, str], None]


@contextmanager
def publisher(broker: Broker, drain: bool = True) -> Iterator[Publish]:
    """Publishes at QoS 1. With `drain`, it ends only when the broker has taken everything."""
    client, answered, refusals = broker.client(), threading.Event(), list[str]()
    room = threading.Semaphore(_WINDOW)

    def on_connect(
        _client: object, _data: object, _flags: object, reason: object, _properties: object
    ) -> None:
        refusals.extend([str(reason)] if getattr(reason, "is_failure", False) else [])
        answered.set()

    def take_room() -> None:
        if not room.acquire(timeout=_PATIENCE):
            raise ConnectionError(f"{broker} has confirmed no message for {_PATIENCE:g} s")

    def publish(topic: str, payload: str) -> None:
        take_room()
        client.publish(topic, payload, qos=1)

    client.on_connect, client.on_publish = on_connect, lambda *_: room.release()
    client.max_inflight_messages = _WINDOW
    try:
        client.connect(broker.host, broker.port)
    except OSError as error:
        raise InputError(f"cannot reach the broker at {broker}: {error}") from None
    client.loop_start()
    try:
        if not answered.wait(10) or refusals:
            raise InputError(
                f"{broker} did not accept the connection: {' '.join(refusals[:1]) or 'no answer'}."
            )
        yield publish
        for _ in range(_WINDOW if drain else 0):
            take_room()
    finally:
        client.disconnect()
        client.loop_stop()


def publish_all(url: str, structure: Structure, items: Iterable[Record | Rejection]) -> int:
    """Returns the number of records sent."""
    count, previous, same_time = 0, None, Counter[str]()
    with publisher(parse_broker(url, Login.from_environment())) as publish:
        for item in items:
            if isinstance(item, Rejection):
                logger.warning("Not published: %s: %s", item.source, item.reason)
                continue
            document = to_document(item, structure)
            same_time = same_time if item.time == previous else Counter()
            payload, previous = json.dumps(document), item.time
            # Equal rows of one file all count, so an id keeps the daemon from taking them for repeats.
            copies = same_time[payload]
            same_time[payload] += 1
            publish(
                f"shm/{structure.name}",
                json.dumps(document | {"id": f"copy {copies}"}) if copies else payload,
            )
            count += 1
    return count
