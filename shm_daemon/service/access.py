"""Who may read, submit and act over HTTP, and by which names the daemon may be called."""

import hmac
import ipaddress
from base64 import b64decode
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import urlsplit

from shm_daemon.errors import InputError
from shm_daemon.service.settings import DaemonSettings, is_loopback
from shm_daemon.sources.broker import read_secret

_LONGEST_NAME = 64


class Right(IntEnum):
    """Each includes those before it."""

    read = 1
    submit = 2
    act = 3


@dataclass(frozen=True)
class Token:
    name: str
    right: Right
    secret: str = field(repr=False)


class Access:
    def __init__(self, settings: DaemonSettings) -> None:
        self._settings = settings
        self._hosts = [name.lower() for each in settings.hosts for name in each.replace(",", " ").split()]
        if any(mark in name for name in self._hosts for mark in ":/"):
            raise InputError("--allowed-host: give a name alone, such as shm.example.org, with no port.")
        self.reload()

    def reload(self) -> None:
        settings = self._settings
        tokens = [Token("token", Right.act, settings.token)] if settings.token else []
        tokens += _read_tokens(settings.tokens_file) if settings.tokens_file else []
        if len({token.secret for token in tokens}) < len(tokens):
            raise InputError(
                f"{settings.tokens_file}: two tokens have one secret, so their authors cannot be told apart."
            )
        if settings.login and not tokens:
            raise InputError("--login needs --tokens-file or SHM_TOKEN.")
        self.tokens = tokens

    def token_in(self, authorization: str) -> Token | None:
        """From a bearer header, or as the password of a browser's login."""
        scheme, _, given = authorization.partition(" ")
        offered = given.encode("latin-1") if scheme.lower() == "bearer" else b""
        if scheme.lower() == "basic":
            with suppress(ValueError):
                offered = b64decode(given).partition(b":")[2]
        matching = [token for token in self.tokens if hmac.compare_digest(offered, token.secret.encode())]
        return matching[0] if matching else None

    def answers_to(self, host: str) -> bool:
        """Another site can point a name of its own at the daemon. It cannot do that with an address."""
        if not self._hosts:
            return True
        name = host_name(host).rstrip(".")
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return is_loopback(name) or any(fnmatchcase(name, pattern) for pattern in self._hosts)


def host_name(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _read_tokens(path: Path) -> list[Token]:
    tokens = []
    for number, line in enumerate((read_secret(path, "") or "").splitlines(), 1):
        match line.split():
            case [name, right, secret] if (
                not name.startswith("#") and right in Right.__members__ and _is_fit(name, secret)
            ):
                tokens.append(Token(name, Right[right], secret))
            case [first, *_] if not first.startswith("#"):
                # The line is not repeated, since it holds a secret.
                raise InputError(
                    f"{path}: write line {number} as NAME RIGHT SECRET. The right is read, submit or act, "
                    f"the name has up to {_LONGEST_NAME} characters, and the secret is ASCII."
                )
    if not tokens:
        raise InputError(f"{path} holds no token. Write each as a line: NAME RIGHT SECRET.")
    return tokens


def _is_fit(name: str, secret: str) -> bool:
    return name.isprintable() and len(name) <= _LONGEST_NAME and secret.isascii() and secret.isprintable()
