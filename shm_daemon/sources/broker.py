"""Where a broker is, and how to log in to it."""

import os
import secrets
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from shm_daemon.errors import InputError

Version = Literal["5", "3.1.1"]
_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883, "ws": 80, "wss": 443}
_SECURE, _WEBSOCKETS = ("mqtts", "ssl", "wss"), ("ws", "wss")
_HTTPS_PORT = 443


@dataclass(frozen=True)
class Login:
    """Each is read from its `SHM_*` variable where a command has no option for it."""

    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    alpn: str | None = None

    @classmethod
    def from_environment(cls) -> "Login":
        files = [os.environ.get(f"SHM_{name}_FILE") for name in ("PASSWORD", "CA", "CERT", "KEY")]
        password, authority, certificate, key = (Path(file) if file else None for file in files)
        username, alpn = os.environ.get("SHM_USERNAME"), os.environ.get("SHM_ALPN")
        return cls(username, password, authority, certificate, key, alpn)


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    path: str | None = field(default=None, repr=False)
    """Of a websocket. Its query may hold a secret."""

    def __str__(self) -> str:
        """Never with the login."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'ws' if self.path else 'mqtt'}{'s' if self.tls else ''}://{host}:{self.port}"

    def client(
        self, client_id: str | None = None, version: Version = "3.1.1", persistent: bool = False
    ) -> mqtt.Client:
        """A persistent client keeps its session, and acknowledges only when told to."""
        client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            client_id or f"shm-{secrets.token_hex(8)}",  # hosted brokers do not hand one out
            clean_session=None if version == "5" else not persistent,
            protocol=mqtt.MQTTv5 if version == "5" else mqtt.MQTTv311,
            transport="websockets" if self.path else "tcp",
            manual_ack=persistent,
        )
        if self.path:
            client.ws_set_options(self.path)
        if self.username is not None:
            client.username_pw_set(self.username, self.password)
        if self.tls:
            client.tls_set_context(self.tls)
        client.reconnect_delay_set(1, 10)
        return client


def parse_broker(url: str, login: Login) -> Broker:
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname or "", parts.port or _PORTS[parts.scheme]
        websocket = parts.scheme in _WEBSOCKETS
        usable = (
            bool(host.encode("idna")) and parts.scheme in _PORTS and (websocket or parts.path in ("", "/"))
        )
    except (ValueError, KeyError):
        usable = False
    if not usable:
        # The address is not repeated, since it may hold a password.
        raise InputError(
            "--broker: write it as mqtt://HOST:PORT, mqtts://HOST:PORT for TLS, or ws(s)://HOST:PORT/PATH."
        )
    secure = parts.scheme in _SECURE
    if not secure and (login.ca_file or login.cert_file or login.alpn):
        raise InputError(
            "--broker: certificates or --alpn are given, so the address must start with mqtts:// or wss://."
        )
    username = login.username or (parts.username and unquote(parts.username))
    password = read_secret(login.password_file, "SHM_PASSWORD") or (
        parts.password and unquote(parts.password)
    )
    if password and not username:
        raise InputError("a broker password needs --username.")
    tls = _tls(login, login.alpn or _usual_alpn(port, websocket, login)) if secure else None
    path = (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "") if websocket else None
    return Broker(host, port, tls, username or None, password or None, path)


def _usual_alpn(port: int, websocket: bool, login: Login) -> str | None:
    """On the port of HTTPS, AWS IoT Core tells plain MQTT apart by these names."""
    if port != _HTTPS_PORT or websocket:
        return None
    return "x-amzn-mqtt-ca" if login.cert_file else "mqtt"


def read_secret(file: Path | None, variable: str) -> str | None:
    """From a file or the environment; never an option, which every user of the machine could see."""
    if file is None:
        return os.environ.get(variable) or None
    try:
        secret = file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"{file}: cannot read it: {getattr(error, 'strerror', 'it is not UTF-8')}."
        ) from None
    if not secret:
        raise InputError(f"{file} is empty.")
    return secret


def _tls(login: Login, alpn: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=login.ca_file)
        if login.cert_file:
            context.load_cert_chain(login.cert_file, login.key_file, password="")
    except OSError as error:
        files = ", ".join(str(file) for file in (login.ca_file, login.cert_file, login.key_file) if file)
        raise InputError(
            f"cannot load the certificates ({files}): {error}. They must be unencrypted PEM."
        ) from None
    if alpn:
        if not alpn.isascii() or len(alpn) > 255:
            raise InputError("--alpn: write a protocol's name, such as x-amzn-mqtt-ca.")
        context.set_alpn_protocols([alpn])
    return context
