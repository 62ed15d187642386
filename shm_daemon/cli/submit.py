"""The `submit` command."""

import json
import re
import sys
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any
from uuid import uuid4

import typer

from shm_daemon.cli.options import DEFAULT_HTTP, Http, Json, TokenFile
from shm_daemon.errors import InputError

Document = dict[str, Any]

_ONE_NUMBER = re.compile(
    r"\s*[-+−<>≤≥=\s]*\d+,\s*\d+([eE][-+]?\d+)?\s*|\s*[-+]?\d{1,3}(,\d{3}\.\d+|\.\d{3},\d+)\s*"
)
"""With a decimal comma, or with its thousands marked: -0,5 or 1,200.5."""


def submit(
    structure: Annotated[str, typer.Argument(help="The structure's name, or its file.")],
    readings: Annotated[
        list[str] | None, typer.Argument(help="CHANNEL=VALUE…; for a profile, depth=10,30 chloride=4.6,3.4.")
    ] = None,
    file: Annotated[Path | None, typer.Option(help="A table or JSON file of records.")] = None,
    time: Annotated[
        str | None, typer.Option("--time", "--date", help="When it was found; by default now.")
    ] = None,
    note: Annotated[str | None, typer.Option(help="Kept with the record.")] = None,
    identity: Annotated[str | None, typer.Option("--id", help="Makes an equal record count again.")] = None,
    action: Annotated[
        str | None, typer.Option(help="repair, survived, withdraw, accept, offset or acknowledge.")
    ] = None,
    target: Annotated[str | None, typer.Option(help="The action's model, limit, channel or alert.")] = None,
    value: Annotated[float | None, typer.Option(help="The offset, or the value to withdraw.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what it would do, and store nothing.")
    ] = False,
    http: Http = DEFAULT_HTTP,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Send an inspection or a repair to the daemon, and show the index before and after."""
    from shm_daemon.cli.client import Client
    from shm_daemon.config.structure import load_structure
    from shm_daemon.sources.broker import read_secret

    if [bool(readings), bool(file), bool(action)].count(True) != 1:
        raise InputError("give one of: readings as CHANNEL=VALUE, --file, or --action.")
    if not action and (target is not None or value is not None):
        raise InputError("--target and --value belong to an --action.")
    client = Client(http, read_secret(token_file, "SHM_TOKEN"))
    name = load_structure(Path(structure)).name if structure.endswith(".toml") else structure
    typed = _from_arguments(readings) if readings else []
    if file:
        records = _from_file(file, client.structure(name), structure, time)
    else:
        records = typed or [{"action": action, "target": target, "value": value}]
    if action == "withdraw":
        identity = identity or uuid4().hex  # a second withdrawal at one time is no repeat of the first
    keys = {"time": time, "note": note, "id": identity}
    shared = {key: given for key, given in keys.items() if given is not None}
    records = [shared | record for record in records]
    # A trial comes first, so that a slip in one value stores nothing at all.
    answer = client.post(name, records, dry_run=True)
    refusals = answer["rejected"] + answer["refused"]
    if refusals:
        raise InputError(f"nothing was stored. {' '.join(refusals)}")
    if not dry_run:
        if not as_json and sys.stdin.isatty() and sys.stdout.isatty():
            _confirm(answer)
        answer = client.post(name, records, dry_run=False)
    if as_json:
        print(json.dumps(answer, indent=1))
    else:
        _show(answer, typed, time)


def _confirm(trial: Document) -> None:
    """As the page's form does, since a slip can end a real alert. A script is not asked."""
    if trial["flagged"] or any(
        alert["name"] == "model_mismatch" for alert in _only_in(trial, "after", "before")
    ):
        _show_change(trial)
        question = (
            "This does not fit what the model expects. Check the value, its unit and its date. Store it?"
        )
        if not typer.confirm(question):
            raise InputError("nothing was stored.")


def _only_in(answer: Document, side: str, other: str) -> list[Document]:
    """The alerts that fire on one side of the records alone."""
    name_of = itemgetter("name", "model", "channel")
    common = set(map(name_of, answer[other]["alerts"]))
    return [alert for alert in answer[side]["alerts"] if name_of(alert) not in common]


def _from_arguments(readings: list[str]) -> list[Document]:
    columns = {}
    for reading in readings:
        channel, equals, values = reading.partition("=")
        if not equals or not values or channel in columns:
            raise InputError(f"{reading}: write each channel once, as CHANNEL=VALUE, such as caliper=18.2.")
        columns[channel] = values.split(",")
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1 or (len(readings) == 1 and _ONE_NUMBER.fullmatch(values)):
        raise InputError(
            "commas separate the readings of a profile, as many for each channel. Write decimals as 4.6."
        )
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _own_records(file: Path, status: Document) -> list[Document] | None:
    """Records in the daemon's own form that no reader of recordings takes. None for other JSON."""
    from shm_daemon.plugin.records import RESERVED_KEYS

    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None  # the reader says what is wrong
    records = content if isinstance(content, list) else [content]
    if not all(isinstance(record, dict) for record in records):
        return None
    known = {*RESERVED_KEYS, *status.get("channels", ()), "value", "unit", "rate"}
    unlike_rows = any(
        record.keys().isdisjoint(("time", "age"))
        or "action" in record
        or {dict, list} & set(map(type, record.values()))
        for record in records
    )
    is_own = unlike_rows and all(record.keys() <= known for record in records)
    return records if is_own or "text" not in status else None


def _from_file(file: Path, status: Document, argument: str, time: str | None) -> list[Document]:
    from shm_daemon.config.structure import parse_structure
    from shm_daemon.plugin import Rejection, parse_time
    from shm_daemon.plugin.files import Files
    from shm_daemon.sources.documents import to_document
    from shm_daemon.sources.files import read_files

    if file.suffix.lower() == ".json" and (own := _own_records(file, status)):
        return own
    if "text" not in status:
        raise ConnectionError(f"{status['name']} is not running: {status['problem']}")
    path = Path(argument if argument.endswith(".toml") else f"{status['name']}.toml")
    structure, documents = parse_structure(status["text"], path, files=Files(may_lack=True)), []
    start = None if time is None else parse_time(time, structure.context.timezone)
    for item in read_files(structure, [file], start=start):
        if isinstance(item, Rejection):
            raise InputError(f"nothing was stored. {item.source}: {item.reason}")
        documents.append(to_document(item, structure))
    return documents


def _show_change(answer: Document) -> None:
    from shm_daemon.cli.display import console, horizon, marked, plain, print_table, probability
    from shm_daemon.views.doubts import reasons

    key = itemgetter("model", "limit_state", "horizon_years")
    before = {key(row): row for row in answer["before"]["reliability"]}

    def both(row: Document) -> tuple[Document | None, Document]:
        return before.get(key(row)), row

    print_table(
        ["model", "limit", "when", "index before", "after", "probability before", "after"],
        (
            [
                *key(row)[:2],
                horizon(row["horizon_years"]),
                *(marked(f"{each['beta']:.2f}", each.get("doubt")) if each else "" for each in both(row)),
                *(marked(probability(each), each.get("doubt")) if each else "" for each in both(row)),
            ]
            for row in answer["after"]["reliability"]
        ),
    )
    for side in "before", "after":
        for (_, limit), rows in groupby(answer[side]["reliability"], itemgetter("model", "limit_state")):
            for reason in reasons(rows):
                console.print(plain(f"? {limit} is in doubt {side}. {reason}"), style="yellow")
    raised = _only_in(answer, "after", "before")
    for alert in answer["after"]["alerts"]:
        # An older alert's summary holds the numbers of its own day.
        said = f": {alert['summary']}" if alert in raised else " is still firing."
        console.print(plain(f"ALERT {alert['name']}{said}"))
    for alert in _only_in(answer, "before", "after"):
        console.print(plain(f"This ends the alert {alert['name']}."))
    for flag in answer["flagged"]:
        console.print(plain(f"Not used: {flag}"))


def _time_given(answer: Document, record: Document) -> int | None:
    """The daemon's time for an untimed record, unless a sensor's reading could be mistaken for it."""
    if "after" not in answer:
        return None
    before, after = answer["before"], answer["after"]
    if after["counts"]["records"] - before["counts"]["records"] != answer["accepted"]:
        return None
    new = (row for row in after["readings"] if row["channel"] in record and row not in before["readings"])
    return next((row["time"] for row in new), None)


def _show(answer: Document, typed: list[Document], time: str | None) -> None:
    """`typed` are the readings from the command line."""
    from shm_daemon.cli.display import console, plain
    from shm_daemon.plugin import format_time

    if len(typed) > 1:
        rows = "; ".join(", ".join(f"{name} {value}" for name, value in row.items()) for row in typed)
        console.print(plain(f"Read as {len(typed)} separate records: {rows}."))
    if "after" in answer:
        _show_change(answer)
    if not answer["stored"]:
        console.print("This was a dry run: nothing was stored.")
    else:
        console.print(f"Stored {answer['accepted']} record(s).")
        if typed and not time and (stamp := _time_given(answer, typed[0])):
            console.print(f"Its time, which a withdrawal needs, is {format_time(stamp)}.")
    if answer["repeated"]:
        console.print(
            f"{answer['repeated']} had been sent before. To make them count again, give a new --id."
        )
