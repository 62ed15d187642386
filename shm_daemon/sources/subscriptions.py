"""The filters that a session should have, and what the broker has made of them."""

import logging
from collections.abc import Collection, Iterator, Sequence

import paho.mqtt.client as mqtt
from paho.mqtt.reasoncodes import ReasonCode

logger = logging.getLogger(__name__)

_FILTERS_A_PACKET = 8
"""AWS IoT Core ends the connection on more."""
_MOST_CUT_OFF = 3


class Subscriptions:
    """An optional filter is one that no sensor needs. A broker that keeps to its own tree may refuse it."""

    def __init__(self, broker: str) -> None:
        self._broker = broker
        self._needed: list[str] = []
        self._optional: list[str] = []
        self._stale: set[str] = set()
        self._asked: dict[int, list[str]] = {}
        self._refused: frozenset[str] = frozenset()
        self._optional_is_next = False
        self._cut_off = 0

    @property
    def problem(self) -> str | None:
        if refused := self._refused.intersection(self._needed):
            return f"{self._broker} refused the subscription to {', '.join(sorted(refused))}"
        return f"{self._broker}: still subscribing" if self._asked or self._optional_is_next else None

    def want(self, filters: Collection[str], earlier: Collection[str], optional: Collection[str]) -> None:
        """`earlier` filters stay in the broker's session until they are taken out."""
        self._stale = (self._stale | {*self._needed, *self._optional, *earlier}) - {*filters}
        self._needed = [each for each in filters if each not in optional]
        self._optional = [each for each in filters if each in optional]
        self._refused = frozenset()

    def ask(self, client: mqtt.Client) -> None:
        """The optional ones follow once the others are answered, since a refusal may end the connection."""
        self._subscribe(client, self._needed)
        for part in _packets(sorted(self._stale)):
            client.unsubscribe(part)
        self._stale, self._optional_is_next = set(), self._cut_off < _MOST_CUT_OFF
        self._go_on(client)

    def ask_again(self, client: mqtt.Client) -> None:
        """For those that were refused, in case the broker's rules have changed."""
        self._subscribe(client, sorted(self._refused.intersection(self._needed)))

    def answered(self, client: mqtt.Client, packet: int, reasons: Sequence[ReasonCode]) -> None:
        for topic, reason in zip(self._asked.pop(packet, []), reasons, strict=False):
            if reason.is_failure and topic in self._optional:
                logger.warning("%s refused %s, which no sensor needs: %s.", self._broker, topic, reason)
            elif reason.is_failure and topic not in self._refused:
                logger.error("%s refused the subscription to %s: %s.", self._broker, topic, reason)
            elif reason.value == 0:
                logger.warning("%s grants only QoS 0 on %s, so messages may be lost.", self._broker, topic)
            self._refused = self._refused | {topic} if reason.is_failure else self._refused - {topic}
        self._go_on(client)

    def disconnected(self) -> None:
        if any(part[0] in self._optional for part in self._asked.values()):
            self._cut_off += 1
            if self._cut_off == _MOST_CUT_OFF:
                logger.warning(
                    "%s keeps ending the connection over topics under shm/ that no sensor needs. "
                    "They are left out until the next start.",
                    self._broker,
                )
        self._asked = {}

    def _go_on(self, client: mqtt.Client) -> None:
        if self._optional_is_next and not self._asked:
            self._subscribe(client, self._optional)
            self._optional_is_next = False

    def _subscribe(self, client: mqtt.Client, filters: list[str]) -> None:
        for part in _packets(filters):
            if (packet := client.subscribe([(each, 1) for each in part])[1]) is not None:
                self._asked[packet] = part


def _packets(filters: list[str]) -> Iterator[list[str]]:
    return (filters[start : start + _FILTERS_A_PACKET] for start in range(0, len(filters), _FILTERS_A_PACKET))
