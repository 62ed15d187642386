"""The daemon's MQTT session: QoS 1, persistent, and acknowledged by hand once a message is safe."""

import logging
import sys
import threading
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from shm_daemon.sources.broker import Broker, Version
from shm_daemon.sources.bulk_client import BulkClient

logger = logging.getLogger(__name__)

_SESSION_NEVER_EXPIRES = 0xFFFFFFFF
_WINDOW = 2000
_FILTERS_A_PACKET = 100


def _nothing() -> None:
    return None


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    acknowledge: Callable[[], None]
    """Call it once the message is on disk, in order of arrival."""
    flush: Callable[[], None] = _nothing
    """Sends the acknowledgements made so far, of this message and others. Call it from the same thread."""


class Subscriber:
    """`deliver` may block, which holds the broker back. `on_session` is told if the old session was kept."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        version: Version | None,
        deliver: Callable[[Message], None],
        on_session: Callable[[bool], None],
    ) -> None:
        self.broker, self._client_id, self._deliver, self._on_session = broker, client_id, deliver, on_session
        self._versions: list[Version] = [version] if version else ["5", "3.1.1"]
        self._filters: list[str] = []
        self._stale: set[str] = set()
        self._asked: dict[int, list[str]] = {}
        self._refused: set[str] = set()
        self._lock = threading.RLock()
        self._connection = self._unanswered = 0
        self._has_connected = False
        self._client: BulkClient | None = None
        self._safe: list[tuple[int, int]] = []
        self._thread: threading.Thread | None = None
        self.connected = False
        self.connections = 0
        self._failure = "not connected yet"

    @property
    def problem(self) -> str | None:
        """Why messages may not be arriving."""
        if not self.connected:
            return f"{self.broker}: {self._failure}"
        if self._refused:
            return f"{self.broker} refused the subscription to {', '.join(sorted(self._refused))}"
        return f"{self.broker}: still subscribing" if self._asked else None

    def follow(self, filters: Collection[str], earlier: Collection[str] = ()) -> None:
        """`earlier` filters stay in the broker's session until they are taken out."""
        with self._lock:
            self._stale = (self._stale | {*self._filters, *earlier}) - {*filters}
            self._filters, self._refused = list(filters), set()
        if self.connected:
            self._subscribe(self._filters)

    def maintain(self) -> None:
        """Starts the client, and replaces it if its thread has died or the broker wants the other version."""
        wrong_version = self._unanswered >= 1 and len(self._versions) > 1 and not self._has_connected
        if self._thread and self._thread.is_alive() and not wrong_version:
            return
        if wrong_version:
            self._versions.reverse()
        elif self._thread:
            logger.error("The MQTT thread died; starting another.")
        self.stop()
        client = self._client = self.broker.client(self._client_id, self._versions[0], persistent=True)
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        client.on_disconnect, client.on_subscribe = self._on_disconnect, self._on_subscribe
        client.on_message, client.on_buffered_message = self._on_message, self._receive
        options: dict[str, Any] = {}
        if self._versions[0] == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_NEVER_EXPIRES, _WINDOW
            options = {"clean_start": False, "properties": properties}
        self._unanswered = 0
        client.connect_async(self.broker.host, self.broker.port, keepalive=30, **options)
        client.loop_start()
        self._thread = client._thread  # paho has no public way to tell that its thread has died

    def ask_again(self) -> None:
        """For subscriptions that were refused, in case the broker's rules have changed."""
        if self.connected and self._refused:
            self._subscribe(sorted(self._refused))

    def stop(self) -> None:
        if self._client:
            self._client.on_disconnect = None
            self._client.disconnect()
            self._client.loop_stop()
            with self._lock:
                self._connection += 1
            self._client, self._thread, self.connected = None, None, False

    def _subscribe(self, filters: list[str]) -> None:
        if (client := self._client) is None:
            return
        with self._lock:
            for start in range(0, len(filters), _FILTERS_A_PACKET):
                part = filters[start : start + _FILTERS_A_PACKET]
                if (packet := client.subscribe([(each, 1) for each in part])[1]) is not None:
                    self._asked[packet] = part
            if self._stale:
                client.unsubscribe(sorted(self._stale))
                self._stale = set()

    def _on_connect(
        self, _client: mqtt.Client, _data: Any, flags: mqtt.ConnectFlags, reason: ReasonCode, _properties: Any
    ) -> None:
        if reason.is_failure:
            wrong_version = str(reason) == "Unsupported protocol version"
            self._unanswered = 1 if wrong_version else -1  # the disconnection that follows adds one
            self._fail(f"the broker refused the connection ({reason})")
            return
        logger.info("Connected to %s with MQTT %s.", self.broker, self._versions[0])
        self._asked.clear()
        self._subscribe(self._filters)
        self.connected = self._has_connected = True
        self.connections += 1
        self._on_session(flags.session_present)

    def _on_subscribe(
        self, _client: mqtt.Client, _data: Any, packet: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        with self._lock:
            for topic, reason in zip(self._asked.pop(packet, []), reasons, strict=False):
                if reason.is_failure and topic not in self._refused:
                    logger.error("%s refused the subscription to %s: %s.", self.broker, topic, reason)
                elif reason.value == 0:
                    logger.warning("%s grants only QoS 0 on %s, so messages may be lost.", self.broker, topic)
                self._refused = self._refused | {topic} if reason.is_failure else self._refused - {topic}

    def _on_connect_fail(self, *_: Any) -> None:
        self._fail(f"cannot connect ({sys.exception() or 'no answer'})")

    def _on_disconnect(
        self, _client: mqtt.Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        with self._lock:
            self._connection += 1
        was_connected, self.connected = self.connected, False
        self._unanswered += not was_connected
        if was_connected or self._unanswered == 1:
            self._fail(
                f"the connection was {'lost' if was_connected else 'closed unanswered'} ({reason})",
                was_connected,
            )

    def _fail(self, failure: str, always: bool = False) -> None:
        if always or failure != self._failure:
            logger.warning("%s: %s. Trying again.", self.broker, failure)
        self._failure = failure

    def _on_message(self, _client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._receive(topic, bytes(message.payload), message.retain, message.mid if message.qos else None)

    def _receive(self, topic: str, payload: bytes, retained: bool, packet: int | None) -> None:
        acknowledge = _nothing if packet is None else partial(self._safe.append, (self._connection, packet))
        self._deliver(Message(topic, payload, retained, acknowledge, self._send_acknowledgements))

    def _send_acknowledgements(self) -> None:
        """On a later connection the same packet id means another message, which is not yet safe."""
        safe = self._safe.copy()
        self._safe.clear()
        with self._lock:
            if client := self._client:
                client.acknowledge([packet for connection, packet in safe if connection == self._connection])
