"""Alerts straight to people, by e-mail, chat or pager, through Apprise."""

import logging
import re
from collections.abc import Callable, Collection
from hashlib import blake2b
from typing import Any
from urllib.parse import quote

from shm_daemon.errors import InputError
from shm_daemon.plugin import SECOND, format_time
from shm_daemon.service.notifications.receiver import (
    Receiver,
    RefusedError,
    Severity,
    UndeliveredError,
    headline,
)
from shm_daemon.storage.alerts import Alert

_LONGEST_SUMMARY = 600
"""Leaves room for the link in a pager's thousand characters."""


class People(Receiver):
    """`page` gives the address of the status page, if there is one."""

    kind = "notify"

    def __init__(
        self, address: str, severity: Severity, severities: Collection[str], page: Callable[[], str | None]
    ) -> None:
        super().__init__(address, severity)
        log = logging.getLogger("apprise")  # its messages quote addresses
        log.propagate, log.handlers = False, [logging.NullHandler()]
        self._address, self._severities, self._page = address.strip(), severities, page
        self._service = _service(self._address)

    def wants(self, alert: Alert) -> bool:
        return self.severity(alert) in self._severities

    def send(self, alert: Alert) -> None:
        severity, state = self.severity(alert), alert.row.state
        kind = "success" if state == "resolved" else "failure" if severity == "critical" else "warning"
        title = " ".join(f"{severity.capitalize()}: {headline(alert)}".split())
        result = self._service_for(alert).notify(self._body(alert), title, kind, body_format="text")
        if not result:
            raise _failure(" ".join(entry.message for entry in result.logs()))

    def _body(self, alert: Alert) -> str:
        row = alert.row
        summary = (
            row.summary if len(row.summary) <= _LONGEST_SUMMARY else f"{row.summary[:_LONGEST_SUMMARY]}…"
        )
        lines = [
            summary,
            f"{'Since' if row.state == 'firing' else 'At'} {format_time(row.time // SECOND * SECOND)}.",
        ]
        if alert.reminder:
            lines.append("Nobody has acknowledged it yet. Do so on the page to stop these reminders.")
        if page := self._page():
            lines.append(f"{page.rstrip('/')}/#/{quote(alert.structure, safe='')}")
        return "\n".join(lines)

    def _service_for(self, alert: Alert) -> Any:
        """PagerDuty is told which incident is meant, or every reminder and all-clear would open another."""
        if not self._address.lower().startswith("pagerduty:") or re.search(
            "[?&](action|dedup)=", self._address
        ):
            return self._service
        incident = blake2b(repr(alert.key).encode(), digest_size=12).hexdigest()
        return _service(f"{self._address}{'&' if '?' in self._address else '?'}action=map&dedup={incident}")


def _service(address: str) -> Any:
    import apprise

    service = apprise.Apprise(
        asset=apprise.AppriseAsset(app_id="shm-daemon", app_desc="shm-daemon", async_mode=False)
    )
    if not service.add(address):
        scheme = re.match("[A-Za-z0-9]{1,20}://", address)
        raise InputError(
            f"--notify: Apprise cannot use the address{f' that starts with {scheme[0]}' if scheme else ''}. "
            "Write it like mailtos://USER:PASSWORD@HOST?to=ADDRESS or ntfys://HOST/TOPIC."
        )
    return service


def _failure(log: str) -> UndeliveredError:
    """In general words, since Apprise's own may hold a secret."""
    if status := re.search(r"error=([0-9]{3})\b", log):
        kind = RefusedError if status[1] in ("400", "413", "422") else UndeliveredError
        return kind(f"it answered {status[1]}")
    return UndeliveredError(
        "the connection or the login failed" if "onnection" in log else "it did not take the alert"
    )
