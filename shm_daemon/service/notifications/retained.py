"""Alerts as retained MQTT messages: one topic an alert, holding its latest state."""

import json
import re
import time
from collections.abc import Callable, Sequence
from urllib.parse import quote

import paho.mqtt.client as mqtt
from paho.mqtt.reasoncodes import ReasonCode

from shm_daemon.errors import InputError
from shm_daemon.service.notifications.receiver import PATIENCE, Receiver, Severity, UndeliveredError
from shm_daemon.sources.broker import Broker, Version
from shm_daemon.storage.alerts import Alert


class RetainedTopics(Receiver):
    """It has a connection of its own, since the daemon's stalls while a backlog holds the broker back."""

    kind = "mqtt"

    def __init__(
        self,
        prefix: str,
        severity: Severity,
        broker: Broker | None,
        version: Version | None,
        losses: Callable[[], int] = lambda: 0,
        client_id: Callable[[], str | None] = lambda: None,
    ) -> None:
        """`losses` counts the times that the broker has forgotten the daemon's session."""
        self._prefix = prefix.rstrip("/")
        if broker is None:
            raise InputError("--alerts-topic needs --broker.")
        if not re.fullmatch(r"[^$+#][^+#]{0,999}", self._prefix) or not prefix.isprintable():
            raise InputError(f"--alerts-topic {prefix!r:.80}: write a topic without + or #, such as alerts.")
        super().__init__(self._prefix, severity)
        self._broker, self._losses, self._made_good = broker, losses, 0
        self._client_id, self._may_retain = client_id, True
        # Only version 5 tells a publisher that the broker's rules turned its message away.
        self._versions: list[Version] = [version] if version else ["5", "3.1.1"]
        self._client: mqtt.Client | None = None
        self._answers: list[ReasonCode] = []

    def send(self, alert: Alert) -> None:
        row = alert.row
        levels = map(_level, (alert.structure, row.name, row.model, row.channel))
        try:
            client = self._client or self._connect()
            client.publish(
                "/".join([self._prefix, *levels]),
                json.dumps(self.document(alert)),
                1,
                retain=self._may_retain,
            )
            self._confirm(client)
        except (OSError, ValueError, UndeliveredError) as error:
            self._disconnect()
            raise UndeliveredError(str(error)) from None

    def rest(self, firing: Callable[[], Sequence[Alert]]) -> bool:
        """A broker that has lost its sessions has lost what it retained, and would show all as clear."""
        losses = self._losses()
        forgotten = firing() if losses > self._made_good else ()
        for alert in forgotten:
            self.send(alert)
        self._made_good = losses
        self._disconnect()
        return bool(forgotten)

    def _connect(self) -> mqtt.Client:
        for version in self._versions:
            client = self._client = self._broker.client(self._client_id(), version)
            client.on_connect = self._on_connect
            client.on_publish = lambda *arguments: self._answers.append(arguments[3])
            client.connect(self._broker.host, self._broker.port)
            try:
                self._confirm(client)
                break
            except UndeliveredError:
                self._disconnect()
                if version == self._versions[-1]:
                    raise
        return client

    def _on_connect(
        self, _client: object, _data: object, _flags: object, reason: ReasonCode, terms: object
    ) -> None:
        self._may_retain = bool(getattr(terms, "RetainAvailable", True))
        self._answers.append(reason)

    def _confirm(self, client: mqtt.Client) -> None:
        deadline = time.monotonic() + PATIENCE
        while not self._answers:
            if (client.loop(0.2) or time.monotonic() > deadline) and not self._answers:
                raise UndeliveredError("the broker did not answer")
        if (answer := self._answers.pop()).is_failure:
            raise UndeliveredError(f"the broker answered '{answer}'")

    def _disconnect(self) -> None:
        if self._client:
            self._client.disconnect()
        self._client, self._answers = None, []


def _level(name: str | None) -> str:
    if not name:
        return "-"
    return "".join(
        quote(each, safe="") if each in "/+#%" or not each.isprintable() else each for each in name
    )
