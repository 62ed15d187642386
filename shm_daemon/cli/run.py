"""The `run` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from shm_daemon.cli.options import DEFAULT_HTTP, Http, TokenFile, parse_address
from shm_daemon.errors import InputError


def _option(variable: str, help: str, **more: Any) -> Any:
    return typer.Option(envvar=f"SHM_{variable}", help=help, **more)


def run(
    structures: Annotated[list[Path], typer.Argument(help="Structure files, or folders of them.")],
    broker: Annotated[
        str | None, _option("BROKER", "mqtt://HOST:PORT, mqtts://HOST:PORT or embedded.", metavar="URL")
    ] = None,
    data: Annotated[Path, _option("DATA", "The folder for the journal and results.")] = Path("shm-data"),
    http: Http = DEFAULT_HTTP,
    token_file: TokenFile = None,
    username: Annotated[str | None, _option("USERNAME", "For the broker.")] = None,
    password_file: Annotated[Path | None, _option("PASSWORD_FILE", "Or set SHM_PASSWORD.")] = None,
    ca_file: Annotated[Path | None, _option("CA_FILE", "The authority that signed the broker.")] = None,
    cert_file: Annotated[Path | None, _option("CERT_FILE", "A client certificate for the broker.")] = None,
    key_file: Annotated[Path | None, _option("KEY_FILE", "That certificate's key.")] = None,
    client_id: Annotated[str | None, _option("CLIENT_ID", "By default one kept in the data folder.")] = None,
    mqtt_version: Annotated[str, _option("MQTT_VERSION", "5, 3.1.1 or auto.")] = "auto",
    webhook: Annotated[list[str] | None, _option("WEBHOOK", "Post alerts here.", metavar="URL")] = None,
    alertmanager: Annotated[
        list[str] | None, _option("ALERTMANAGER", "Send alerts here.", metavar="URL")
    ] = None,
    alerts_topic: Annotated[str | None, _option("ALERTS_TOPIC", "Publish alerts under this topic.")] = None,
    workers: Annotated[int | None, _option("WORKERS", "Processes; by default one a core.", min=1)] = None,
    shard: Annotated[str, _option("SHARD", "Run only this share of the structures.", metavar="I/N")] = "0/1",
    seed: Annotated[int | None, _option("SEED", "Overrides the structure files' seeds.", min=0)] = None,
) -> None:
    """Run the daemon: readings in over MQTT and HTTP, reliability out."""
    import logging

    from shm_daemon.service.serve import serve
    from shm_daemon.service.settings import DaemonSettings
    from shm_daemon.shards import parse_shard
    from shm_daemon.sources.broker import Login, Version, parse_broker, read_secret
    from shm_daemon.sources.embedded import embedded_broker, is_embedded

    versions: dict[str, Version | None] = {"auto": None, "5": "5", "3.1.1": "3.1.1"}
    if mqtt_version not in versions:
        raise InputError(f"--mqtt-version {mqtt_version}: choose from {', '.join(versions)}.")
    with ExitStack() as stack:
        address, version = None, versions[mqtt_version]
        if broker and is_embedded(broker):
            address, version = stack.enter_context(embedded_broker(broker)), "3.1.1"
            logging.getLogger(__name__).info("The embedded broker is at %s. It is for trials only.", address)
        elif broker:
            address = parse_broker(broker, Login(username, password_file, ca_file, cert_file, key_file))
        settings = DaemonSettings(
            structures=structures,
            data=data,
            http=parse_address(http),
            broker=address,
            mqtt_version=version,
            client_id=client_id,
            token=read_secret(token_file, "SHM_TOKEN"),
            workers=workers,
            shard=parse_shard(shard),
            seed=seed,
            webhooks=webhook or (),
            alertmanagers=alertmanager or (),
            alerts_topic=alerts_topic,
        )
        serve(settings)
