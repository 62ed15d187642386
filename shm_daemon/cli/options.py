"""Options that several commands share."""

from typing import Annotated

import typer

DEFAULT_HTTP = "127.0.0.1:9464"

Broker = Annotated[str | None, typer.Option(help="Publish to this broker, as mqtt://HOST:PORT or mqtts://.")]
Speed = Annotated[float | None, typer.Option(min=1e-9, help="Pace the records: 60 is a minute a second.")]
Seed = Annotated[int, typer.Option(min=0, help="For the simulated readings.")]
Http = Annotated[str, typer.Option(envvar="SHM_HTTP", metavar="HOST:PORT", help="The daemon's HTTP address.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
