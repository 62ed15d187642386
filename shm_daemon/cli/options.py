"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from shm_daemon.errors import InputError

DEFAULT_HTTP = "127.0.0.1:9464"

Broker = Annotated[str | None, typer.Option(help="Publish to this broker, as mqtt://HOST:PORT or mqtts://.")]
Speed = Annotated[float | None, typer.Option(min=1e-9, help="Pace the records: 60 is a minute a second.")]
Seed = Annotated[int, typer.Option(min=0, help="For the simulated readings.")]
Http = Annotated[str, typer.Option(envvar="SHM_HTTP", metavar="HOST:PORT", help="The daemon's HTTP address.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
TokenFile = Annotated[
    Path | None, typer.Option(envvar="SHM_TOKEN_FILE", help="The token for HTTP. Or set SHM_TOKEN.")
]


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f"--http {text}: write it as HOST:PORT, such as {DEFAULT_HTTP}.")
    return host.strip("[]") or "127.0.0.1", int(port)
