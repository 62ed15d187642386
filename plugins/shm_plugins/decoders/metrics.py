"""InfluxDB's data model, as line protocol and as Telegraf's JSON."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from shm_daemon.plugin import InputError
from shm_daemon.plugin.decoders import MAX_RECORDS, Decoder, Frame, expect, json_of, short_name, text_of

# The quantifiers are possessive, so that no line makes the matching backtrack.
_NAME = r"(?:\\.|[^\\,= ])++"
_QUOTED = r'"(?:\\.|[^\\"])*+"'
_TAG = re.compile(rf",({_NAME})=((?:\\.|[^\\, ])++)")
_FIELD = re.compile(rf'({_NAME})=({_QUOTED}|[^", ]++)')
_LINE = re.compile(
    rf"(?P<measurement>(?:\\.|[^\\, ])++)(?P<tags>(?:,{_NAME}=(?:\\.|[^\\, ])++)*+) ++"
    rf'(?P<fields>{_NAME}=(?:{_QUOTED}|[^", ]++)(?:,{_NAME}=(?:{_QUOTED}|[^", ]++))*+)'
    r"(?: ++(?P<time>-?[0-9]{1,20}))?"
)
_INTEGER = re.compile(r"-?[0-9]{1,20}[iu]")
_MOST_FIELDS = 15 * MAX_RECORDS
_TRUTHS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True)
_TRUTHS |= dict.fromkeys(("f", "F", "false", "False", "FALSE"), False)


def _frame(measurement: str, tags: Mapping[str, Any], fields: Mapping[str, Any], time: object) -> Frame:
    """Each field goes by its own name, and by `measurement.name`."""
    short_name(measurement, "a measurement's name")
    named = {**fields, **{f"{measurement}.{name}": value for name, value in fields.items()}}
    unit = tags.get("unit")
    units = dict.fromkeys(("value", f"{measurement}.value"), unit) if isinstance(unit, str) else {}
    return Frame(named, time, {"measurement": measurement, **tags}, units)


class Telegraf(Decoder):
    """Telegraf's JSON: one metric, a batch under "metrics", or one metric a line."""

    times_in_fields = False

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        try:
            documents: Iterable[Any] = [json_of(payload)]
        except InputError:
            if b"}\n{" not in payload.replace(b"\r", b""):
                raise
            documents = (json_of(line) for line in io.BytesIO(payload) if line.strip())
        for document in documents:
            metrics = document.get("metrics", [document]) if isinstance(document, dict) else document
            for metric in expect(metrics, list, "a batch of metrics"):
                try:
                    fields = expect(expect(metric, dict, "a metric").get("fields"), dict, "'fields'")
                    tags = expect(metric.get("tags") or {}, dict, "'tags'")
                    yield _frame(str(metric.get("name", "")), tags, fields, metric.get("timestamp"))
                except InputError as error:
                    yield Frame(fault=str(error))


class Influx(Decoder):
    """InfluxDB line protocol, with any number of lines a message."""

    times_in_fields = False

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        if not (text := text_of(payload)).strip():
            raise InputError("the payload is empty.")
        if text.count("=") > _MOST_FIELDS:
            raise InputError(f"a message holds at most {_MOST_FIELDS} tags and fields. Send it in parts.")
        for number, line in enumerate(map(str.strip, io.StringIO(text, newline="\n")), 1):
            if not line or line.startswith("#"):
                continue
            if (parts := _LINE.fullmatch(line)) is None:
                yield Frame(
                    fault=f"line {number}, {line!r:.100}, is not like `env,site=a temp=21.5 1797624000`."
                )
                continue
            tags = {_unescaped(key): _unescaped(value) for key, value in _TAG.findall(parts["tags"])}
            fields = {_unescaped(key): _value(value) for key, value in _FIELD.findall(parts["fields"])}
            time = None if parts["time"] is None else int(parts["time"])
            yield _frame(_unescaped(parts["measurement"]), tags, fields, time)


def _unescaped(text: str) -> str:
    return re.sub(r"\\([,= \\])", r"\1", text) if "\\" in text else text


def _value(text: str) -> object:
    """A float stays text, for the one strict reader of numbers that all formats share."""
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    return int(text[:-1]) if _INTEGER.fullmatch(text) else _TRUTHS.get(text, text)
