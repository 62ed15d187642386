"""Receivers that take alerts over HTTP."""

import json
import time
import urllib.request
from base64 import b64encode
from collections.abc import Callable, Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit

from shm_daemon.errors import InputError
from shm_daemon.plugin import SECOND, format_time
from shm_daemon.service.notifications.receiver import (
    PATIENCE,
    Receiver,
    RefusedError,
    Severity,
    UndeliveredError,
)
from shm_daemon.service.settings import is_loopback, wall_clock
from shm_daemon.storage.alerts import UNWATCHED, Alert

_ALERTS_PATH = "/api/v2/alerts"
_REFRESH_SECONDS = 60.0
_LIFE = 240 * SECOND
_LEAST_SECONDS = 35.0
"""Alertmanager tells nobody of an alert that ends within its `group_wait`, by default 30 s."""
_CLOCKS_AGREE = 5 * SECOND
_UNWATCHED_NAME = "no_longer_watched"


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST turns into a GET without the alert, whose success would pass for a delivery."""

    def redirect_request(self, *_: Any) -> None:
        return None


class Endpoint:
    def __init__(self, url: str, option: str, ending: str = "") -> None:
        try:
            parts = urlsplit(url.strip())
            host = (parts.hostname or "").encode("idna").decode()
            usable = parts.scheme in ("http", "https") and host and " " not in host and parts.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise InputError(f"{option}: write it as http://HOST:PORT/PATH, or with https://.")
        path = parts.path.rstrip("/").removesuffix(ending) + ending if ending else parts.path
        bare = parts._replace(netloc=parts.netloc.rpartition("@")[2], path=path, fragment="")
        self._url = quote(bare.geturl(), safe="%/:?&=@[]!$'()*+,;")
        self._headers = {"Content-Type": "application/json", "User-Agent": "shm-daemon"}
        if parts.username is not None:
            login = unquote(f"{parts.username}:{parts.password or ''}")
            self._headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        proxies = urllib.request.ProxyHandler({} if is_loopback(host) else None)
        self._opener = urllib.request.build_opener(proxies, _NoRedirects)

    def call(self, document: object = None) -> int | None:
        """A POST, or with no document a GET. Returns the server's time, to the second, if it tells."""
        body = None if document is None else json.dumps(document).encode()
        try:
            with self._opener.open(
                urllib.request.Request(self._url, body, self._headers), timeout=PATIENCE
            ) as taken:
                date = taken.headers["Date"]
        except HTTPError as answer:
            answer.close()
            kind = RefusedError if answer.code in (400, 413, 422) else UndeliveredError
            raise kind(f"it answered {answer.code}") from None
        except (OSError, HTTPException, ValueError) as error:
            cause = error if (reason := getattr(error, "reason", None)) is None else reason
            raise UndeliveredError(_in_general(cause)) from None
        with suppress(ValueError, TypeError):
            return round(parsedate_to_datetime(date).timestamp() * SECOND)
        return None


def _in_general(cause: object) -> str:
    """An error's own text can quote the address."""
    if hasattr(cause, "verify_code"):
        return "its certificate is not trusted, has expired or names another host"
    return getattr(cause, "strerror", None) or type(cause).__name__


class Webhook(Receiver):
    kind = "webhook"

    def __init__(self, address: str, severity: Severity) -> None:
        super().__init__(address, severity)
        self._endpoint = Endpoint(address, "--webhook")

    def send(self, alert: Alert) -> None:
        self._endpoint.call(self.document(alert))


class Alertmanager(Receiver):
    """It forgets an alert that is not repeated, so those that are firing are posted again each minute."""

    kind = "alertmanager"

    def __init__(self, address: str, severity: Severity, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__(address, severity)
        self._endpoint, self._clock = Endpoint(address, "--alertmanager", _ALERTS_PATH), clock
        self._refresh_at = clock()
        self._young: dict[tuple[str, str], float] = {}
        """When each alert that has just been raised may be ended."""
        self._ending: dict[tuple[str, str], Alert] = {}
        """Held back until then. Were the daemon to die first, they would run out by themselves."""
        self._skew = 0
        """Its clock less the host's. It judges an alert's end by its own."""

    def send(self, alert: Alert) -> None:
        if alert.row.state == "firing":
            self._post([alert])
            self._young[alert.key] = self._clock() + _LEAST_SECONDS
            self._ending.pop(alert.key, None)
            return
        if alert.row.state == UNWATCHED:
            self._post([alert], as_news=True)  # Alertmanager's only word for any end is "resolved"
        self._ending[alert.key] = alert

    def rest(self, firing: Callable[[], Sequence[Alert]]) -> bool:
        now = self._clock()
        self._young = {key: until for key, until in self._young.items() if until > now}
        ended = [alert for key, alert in self._ending.items() if key not in self._young]
        refresh = now >= self._refresh_at
        if not ended and not refresh:
            return False
        self._post([*ended, *(firing() if refresh else ())])
        self._ending = {key: alert for key, alert in self._ending.items() if key in self._young}
        if refresh:
            self._refresh_at = now + _REFRESH_SECONDS
        return True

    def _post(self, alerts: Sequence[Alert], as_news: bool = False) -> None:
        for _ in range(2):
            before = wall_clock() + self._skew
            theirs = self._endpoint.call([self._entry(alert, before, as_news) for alert in alerts])
            if theirs is None or before - _CLOCKS_AGREE < theirs < wall_clock() + self._skew + _CLOCKS_AGREE:
                return
            self._skew = theirs - wall_clock()

    def _entry(self, alert: Alert, now: int, as_news: bool) -> dict[str, Any]:
        row = alert.row
        labels = {
            "alertname": _UNWATCHED_NAME if as_news else row.name,
            "alert": row.name if as_news else None,
            "structure": alert.structure,
            "model": row.model,
            "channel": row.channel,
            "severity": self.severity(alert),
        }
        return {
            "labels": {name: value for name, value in labels.items() if value},
            "annotations": {"summary": row.summary, "time": format_time(row.time)},
            # A reading can be ahead of the clock, and an alert cannot end before it starts.
            "startsAt": format_time(min(max(row.time, 0), now - SECOND)),
            "endsAt": format_time(now + _LIFE if as_news or row.state == "firing" else now),
        }
