"""Sensor Measurement Lists (RFC 8428), in JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

from shm_daemon.plugin import SECOND, InputError
from shm_daemon.plugin.decoders import Decoder, Frame, expect, json_of, short_name
from shm_daemon.plugin.times import to_datetime

_RELATIVE_BELOW = 2**28
_BASES = ("bn", "bt", "bu", "bv", "bs")
_VERSION, _SECONDARY_UNITS = 10, 16
"""RFC 9100 adds a feature's bit to the version."""
_UNITS = {"/": "m/m", "%": "m/m", "/100": "%", "/1000": "‰"}
"""In SenML, % is a ratio from 0 to 1, and a percentage is /100."""


class Senml(Decoder):
    """SenML in JSON; `field` is a record's name, with or without the base name.

    A record's sum is the field `NAME.sum`.
    """

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        document = json_of(payload)
        base: dict[str, Any] = {}
        for record in expect([document] if isinstance(document, dict) else document, list, "a SenML pack"):
            # A record that cannot be understood may have changed the bases, so the whole pack is refused.
            for key in expect(record, dict, "a SenML record"):
                if key.endswith("_"):
                    raise InputError(f"the pack needs the extension {key!r:.60}, which is not supported.")
            if (version := record.get("bver", _VERSION)) not in (
                *range(1, _VERSION + 1),
                _VERSION + _SECONDARY_UNITS,
            ):
                raise InputError(f"the pack is of version {version!r:.60} (bver), which is not supported.")
            base |= {key: record[key] for key in _BASES if key in record}
            try:
                yield _resolved(record | base, received)
            except InputError as error:
                yield Frame(fault=f"{record.get('n', 'a record')!s:.60}: {error}")


def _resolved(record: Mapping[str, Any], received: int) -> Frame:
    prefix, name = (
        short_name(expect(record.get(key, ""), str, f"'{key}'"), f"'{key}'") for key in ("bn", "n")
    )
    values: dict[str, object] = {}
    if "v" in record:
        values[""] = _total(record, "bv", "v") if "bv" in record else record["v"]
    elif key := next((key for key in ("vs", "vb") if key in record), None):
        values[""] = record[key]
    if "s" in record:
        values[".sum"] = _total(record, "bs", "s")
    fields = {each + suffix: value for each in (name, prefix + name) for suffix, value in values.items()}
    unit = short_name(expect(record.get("u", record.get("bu", "")), str, "'u'"), "'u'")
    units = dict.fromkeys((name, prefix + name), _UNITS.get(unit, unit))
    seconds = _total(record, "bt", "t")
    if seconds >= _RELATIVE_BELOW:
        return Frame(fields, seconds, {"bn": prefix}, units)
    if seconds <= -_RELATIVE_BELOW:
        raise InputError(f"{seconds:g} s from now is too long ago.")
    return Frame(
        fields, to_datetime(received + round(seconds * SECOND)), {"bn": prefix}, units, relative=True
    )


def _total(record: Mapping[str, Any], *keys: str) -> float:
    for key in keys:
        if type(value := record.get(key, 0)) not in (int, float) or not abs(value) < 1e300:
            raise InputError(f"'{key}' should be a finite number, not {value!r:.60}.")
    return float(sum(record.get(key, 0) for key in keys))
