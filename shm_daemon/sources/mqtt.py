"""The daemon's MQTT session: QoS 1, persistent, and acknowledged by hand once a message is safe."""

import logging
import threading
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from shm_daemon.plugin.decoders import MAX_PAYLOAD
from shm_daemon.sources.broker import Broker, Version
from shm_daemon.sources.network_loop import NetworkLoop
from shm_daemon.sources.subscriptions import Subscriptions

logger = logging.getLogger(__name__)

NEVER_EXPIRES = 0xFFFFFFFF
_WINDOW = 2000
_LARGEST_PACKET = 2 * MAX_PAYLOAD
"""A message that is somewhat too large still comes, and is rejected with the reason."""


def _nothing() -> None:
    return None


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    acknowledge: Callable[[], None]
    """Call it once the message is on disk, in order of arrival."""


class Subscriber:
    """`deliver` may block, which holds the broker back. `on_session` is told if the old session was kept."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        version: Version | None,
        deliver: Callable[[Message], None],
        on_session: Callable[[bool], None],
        expiry: int = NEVER_EXPIRES,
    ) -> None:
        self.broker, self._client_id, self._deliver, self._on_session = broker, client_id, deliver, on_session
        self._versions: list[Version] = [version] if version else ["5", "3.1.1"]
        self._subscriptions = Subscriptions(str(broker))
        self._lock = threading.RLock()
        self._connection = self._unanswered = self._messages = 0
        self._has_connected = False
        self._client: mqtt.Client | None = None
        self._loop: NetworkLoop | None = None
        self._expiry = expiry
        self.connected = False
        self.connections = 0
        self.shortened_expiry: int | None = None
        """The seconds for which the broker keeps the session, if it grants less than was asked."""
        self._failure = "not connected yet"

    @property
    def problem(self) -> str | None:
        """Why messages may not be arriving."""
        return self._subscriptions.problem if self.connected else f"{self.broker}: {self._failure}"

    def follow(
        self, filters: Collection[str], earlier: Collection[str] = (), optional: Collection[str] = ()
    ) -> None:
        with self._lock:
            self._subscriptions.want(filters, earlier, optional)
            if self.connected and self._client:
                self._subscriptions.ask(self._client)

    def maintain(self) -> None:
        """Starts the client, and replaces it if its thread has died or the broker wants the other version."""
        wrong_version = self._unanswered >= 1 and len(self._versions) > 1 and not self._has_connected
        died = self._loop is not None and not self._loop.thread.is_alive()
        if self._client and not (wrong_version or died):
            return
        if wrong_version:
            self._versions.reverse()
        elif died:
            logger.error("The MQTT thread died; starting another.")
        self.stop()
        client = self._client = self.broker.client(self._client_id, self._versions[0], persistent=True)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_disconnect, client.on_subscribe = self._on_disconnect, self._on_subscribe
        options: dict[str, Any] = {}
        if self._versions[0] == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval, properties.ReceiveMaximum = self._expiry, _WINDOW
            properties.MaximumPacketSize = _LARGEST_PACKET
            options = {"clean_start": False, "properties": properties}
        self._unanswered = 0
        client.connect_async(self.broker.host, self.broker.port, keepalive=30, **options)
        self._loop = NetworkLoop(client, lambda: self._messages, self._on_connect_fail)

    def ask_again(self) -> None:
        with self._lock:
            if self.connected and self._client:
                self._subscriptions.ask_again(self._client)

    def stop(self) -> None:
        if self._client and self._loop:
            self._client.on_disconnect = None
            self._loop.stop()
            with self._lock:
                self._connection += 1
                self._subscriptions.disconnected()
            self._client, self._loop, self.connected = None, None, False

    def _on_connect(
        self, client: mqtt.Client, _data: Any, flags: mqtt.ConnectFlags, reason: ReasonCode, terms: Any
    ) -> None:
        if reason.is_failure:
            wrong_version = str(reason) == "Unsupported protocol version"
            self._unanswered = 1 if wrong_version else -1  # the disconnection that follows adds one
            self._fail(f"the broker refused the connection ({reason})")
            return
        logger.info("Connected to %s with MQTT %s.", self.broker, self._versions[0])
        self._accept(terms)
        with self._lock:
            self._subscriptions.ask(client)
            self.connected = self._has_connected = True
        self.connections += 1
        self._on_session(flags.session_present)

    def _accept(self, terms: Any) -> None:
        """An MQTT 5 broker may grant a shorter session than was asked for."""
        granted = getattr(terms, "SessionExpiryInterval", self._expiry)
        shortened = granted if granted < self._expiry else None
        if shortened is not None and shortened != self.shortened_expiry:
            logger.warning(
                "%s keeps the session for only %d s. What is sent during a longer absence of the daemon "
                "is lost, and data_gap then fires.",
                self.broker,
                shortened,
            )
        self.shortened_expiry = shortened

    def _on_subscribe(
        self, client: mqtt.Client, _data: Any, packet: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        with self._lock:
            self._subscriptions.answered(client, packet, reasons)

    def _on_connect_fail(self, error: Exception) -> None:
        self._fail(f"cannot connect ({error})")

    def _on_disconnect(
        self, _client: mqtt.Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        with self._lock:
            self._connection += 1
            self._subscriptions.disconnected()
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

    def _on_message(self, client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
        self._messages += 1
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        acknowledge = partial(self._acknowledge, client, self._connection, message.mid)
        payload = bytes(message.payload[: MAX_PAYLOAD + 1])  # enough to show that it is too large
        self._deliver(Message(topic, payload, message.retain, acknowledge if message.qos else _nothing))

    def _acknowledge(self, client: mqtt.Client, connection: int, packet: int) -> None:
        """On a later connection the same packet id means another message, which is not yet safe."""
        with self._lock:
            if connection == self._connection:
                client.ack(packet, 1)
