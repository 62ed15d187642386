"""The options that `run` and `notify-test` share: the broker and the receivers."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from shm_daemon.errors import InputError

SEVERITIES = ("warning", "critical")


def option(variable: str, help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, envvar=f"SHM_{variable}", help=help, **more)


def _addresses(variable: str, help: str) -> Any:
    return option(variable, help, metavar="URL")


BrokerUrl = Annotated[
    str | None, option("BROKER", "mqtt(s)://HOST:PORT, ws(s)://HOST:PORT/PATH or embedded.", metavar="URL")
]
Username = Annotated[str | None, option("USERNAME", "For the broker.")]
PasswordFile = Annotated[Path | None, option("PASSWORD_FILE", "Or set SHM_PASSWORD.")]
CaFile = Annotated[Path | None, option("CA_FILE", "The authority that signed the broker.")]
CertFile = Annotated[Path | None, option("CERT_FILE", "A client certificate for the broker.")]
KeyFile = Annotated[Path | None, option("KEY_FILE", "That certificate's key.")]
Alpn = Annotated[str | None, option("ALPN", "The protocol to name in the TLS handshake.", metavar="NAME")]
ClientId = Annotated[str | None, option("CLIENT_ID", "By default one kept in the data folder.")]
MqttVersion = Annotated[str, option("MQTT_VERSION", "5, 3.1.1 or auto.")]
Notify = Annotated[list[str] | None, _addresses("NOTIFY", "Tell people of alerts, at this Apprise address.")]
NotifyCritical = Annotated[
    list[str] | None, _addresses("NOTIFY_CRITICAL", "The same, for critical ones only.")
]
NotifyWarning = Annotated[list[str] | None, _addresses("NOTIFY_WARNING", "The same, for warnings only.")]
PageUrl = Annotated[str | None, _addresses("PAGE_URL", "The status page as people reach it, for links.")]
Webhooks = Annotated[list[str] | None, _addresses("WEBHOOK", "Post alerts here.")]
Alertmanagers = Annotated[list[str] | None, _addresses("ALERTMANAGER", "Send alerts here.")]
AlertsTopic = Annotated[str | None, option("ALERTS_TOPIC", "Publish alerts under this topic.")]
Heartbeats = Annotated[list[str] | None, _addresses("HEARTBEAT", "Call this for as long as all is well.")]


def people(
    every: list[str] | None, warning: list[str] | None, critical: list[str] | None
) -> dict[str, list[str]]:
    """By address, the severities that go there."""
    found: dict[str, list[str]] = {address: list(SEVERITIES) for address in every or ()}
    for severity, addresses in zip(SEVERITIES, (warning, critical), strict=True):
        for address in addresses or ():
            found.setdefault(address, []).append(severity)
    return found


def version_of(text: str) -> Literal["5", "3.1.1"] | None:
    if text not in ("auto", "5", "3.1.1"):
        raise InputError(f"--mqtt-version {text}: choose from auto, 5, 3.1.1.")
    return None if text == "auto" else "5" if text == "5" else "3.1.1"


def page_address(text: str | None) -> str | None:
    if text and not (text.startswith(("http://", "https://")) and text.isprintable() and " " not in text):
        raise InputError("--page-url: write it like https://shm.example.org.")
    return text or None
