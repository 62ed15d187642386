"""The `run` command."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from shm_daemon.cli import daemon_options as shared
from shm_daemon.cli.daemon_options import option
from shm_daemon.cli.options import DEFAULT_HTTP, Http, TokenFile, parse_address
from shm_daemon.errors import InputError

if TYPE_CHECKING:
    from shm_daemon.service.settings import DaemonSettings


def run(
    structures: Annotated[list[Path], typer.Argument(help="Structure files, or folders of them.")],
    broker: shared.BrokerUrl = None,
    watch: Annotated[
        list[Path] | None, option("WATCH", "Take readings from the files in this folder.", metavar="FOLDER")
    ] = None,
    source: Annotated[
        list[str] | None, option("SOURCE", "Take readings from a plugin.", metavar="KIND:ADDRESS")
    ] = None,
    data: Annotated[Path, option("DATA", "The folder for the journal and results.")] = Path("shm-data"),
    http: Http = DEFAULT_HTTP,
    token_file: TokenFile = None,
    tokens_file: Annotated[
        Path | None, option("TOKENS_FILE", "Named tokens: lines of NAME RIGHT SECRET.")
    ] = None,
    login: Annotated[bool, option("LOGIN", "Reading needs a token too.", "--login")] = False,
    allowed_host: Annotated[
        list[str] | None,
        option("ALLOWED_HOST", "Answer only to these names, and to addresses.", metavar="NAME"),
    ] = None,
    mqtt_actions: Annotated[
        bool, option("MQTT_ACTIONS", "Whether actions are taken from the broker.")
    ] = True,
    username: shared.Username = None,
    password_file: shared.PasswordFile = None,
    ca_file: shared.CaFile = None,
    cert_file: shared.CertFile = None,
    key_file: shared.KeyFile = None,
    alpn: shared.Alpn = None,
    client_id: shared.ClientId = None,
    mqtt_version: shared.MqttVersion = "auto",
    subscribe: Annotated[
        list[str] | None, option("SUBSCRIBE", "In place of the structures' own topics.", metavar="FILTER")
    ] = None,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="This copy of a data folder replaces its original.")
    ] = False,
    notify: shared.Notify = None,
    notify_critical: shared.NotifyCritical = None,
    notify_warning: shared.NotifyWarning = None,
    remind_every: Annotated[str, option("REMIND_EVERY", "Of a critical alert; or never.")] = "1 h",
    remind_warnings_every: Annotated[str, option("REMIND_WARNINGS_EVERY", "Of a warning; or never.")] = "1 d",
    page_url: shared.PageUrl = None,
    webhook: shared.Webhooks = None,
    alertmanager: shared.Alertmanagers = None,
    alerts_topic: shared.AlertsTopic = None,
    heartbeat: shared.Heartbeats = None,
    heartbeat_every: Annotated[str, option("HEARTBEAT_EVERY", "How often.")] = "1 min",
    workers: Annotated[int | None, option("WORKERS", "Processes; by default one a core.", min=1)] = None,
    shard: Annotated[str, option("SHARD", "Run only this share of the structures.", metavar="I/N")] = "0/1",
    seed: Annotated[int | None, option("SEED", "Overrides the structure files' seeds.", min=0)] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what the files would do to the data folder.")
    ] = False,
) -> None:
    """Run the daemon: readings in over MQTT, HTTP and folders, reliability out."""
    import logging

    from shm_daemon.service.clock import running_time
    from shm_daemon.service.serve import serve
    from shm_daemon.service.settings import DaemonSettings
    from shm_daemon.shards import parse_shard
    from shm_daemon.sources.broker import Login, parse_broker, read_secret
    from shm_daemon.sources.embedded import embedded_broker, is_embedded
    from shm_daemon.sources.topics import check_filter, without_overlap

    for text in subscribe or ():
        check_filter(text)
    with ExitStack() as stack:
        address, version = None, shared.version_of(mqtt_version)
        if broker and not is_embedded(broker):
            address = parse_broker(broker, Login(username, password_file, ca_file, cert_file, key_file, alpn))
        elif broker and not dry_run:
            address, version = stack.enter_context(embedded_broker(broker)), "3.1.1"
            logging.getLogger(__name__).info("The embedded broker is at %s. It is for trials only.", address)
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
            running_clock=running_time,
            embedded=is_embedded(broker),
            filters=without_overlap(subscribe or ()),
            watched=watch or (),
            sources=source or (),
            take_over=take_over,
            mqtt_actions=mqtt_actions,
            tokens_file=tokens_file,
            login=login,
            hosts=allowed_host or (),
            people=shared.people(notify, notify_warning, notify_critical),
            reminders={
                "critical": _seconds(remind_every, "--remind-every", or_never=True),
                "warning": _seconds(remind_warnings_every, "--remind-warnings-every", or_never=True),
            },
            page_url=shared.page_address(page_url),
            heartbeats=heartbeat or (),
            heartbeat_seconds=_seconds(heartbeat_every, "--heartbeat-every"),
        )
        if dry_run:
            _foretell(settings)
        else:
            serve(settings)


def _seconds(text: str, name: str, or_never: bool = False) -> float:
    from shm_daemon.plugin import SECOND
    from shm_daemon.plugin.times import parse_duration

    try:
        seconds = math.inf if or_never and text == "never" else parse_duration(text) / SECOND
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if seconds < 1:
        raise InputError(f"{name}: give at least 1 s.")
    return seconds


def _foretell(settings: "DaemonSettings") -> None:
    from shm_daemon.service.edits import consequences
    from shm_daemon.service.folder import Memo
    from shm_daemon.service.loading import last_run, load_all

    memo, stored = Memo.load(settings.data), last_run(settings.data)
    if not stored:
        raise InputError(
            f"{settings.data} holds no history to compare the files with. Give the daemon's --data."
        )
    loaded = load_all(settings, stored, memo.names, starting=True)
    if loaded.errors:
        raise InputError(f"{len(loaded.errors)} file(s) would not load.")
    found = [each.words for each in consequences(settings.data, memo, stored, loaded)]
    print("\n".join(found) or "No history would be left behind, and no firing alert is touched.")
