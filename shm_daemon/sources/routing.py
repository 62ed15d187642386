"""From an MQTT topic and payload to the records of the structures that listen to it."""

import gzip
import io
import zlib
from collections import Counter, UserDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from shm_daemon.config.structure import Structure
from shm_daemon.config.validation import at_key
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin import Record, registry
from shm_daemon.plugin.decoders import MAX_PAYLOAD, MAX_RECORDS, Decoder, json_of
from shm_daemon.sources.documents import Item, names_no_source, records_from
from shm_daemon.sources.gateway import Gateway, Listener, Routed, refusal, spelled
from shm_daemon.sources.topics import Filters, check_filter, without_overlap

GZIP = b"\x1f\x8b"
_TOPICS_REMEMBERED = 20_000
_LONGEST_REMEMBERED = 500
_NO_ACTIONS = "this daemon takes no actions over MQTT. Send it with `shm-daemon submit`, or over HTTP."


@dataclass
class _Plan:
    """What to do with the messages of one topic."""

    own_form: list[tuple[Structure, str | None]] = field(default_factory=list)
    gateways: list[Gateway] = field(default_factory=list)
    stray: tuple[str, str] | None = None
    """The structure under whose topic this one lies, and why it takes nothing from here."""
    chooser: tuple[Structure, str] | None = None
    """The channel whose default topic this is, if it has a `where`: that may be meant only for files."""

    @cached_property
    def audience(self) -> frozenset[str]:
        names = [name for gateway in self.gateways for name in gateway.structures]
        return frozenset([*names, *(structure.name for structure, _ in self.own_form)])


class _Memory(UserDict[str, Any]):
    def __init__(self, data: dict[str, Any]) -> None:
        self.data, self.changes = data, 0

    def __setitem__(self, key: str, value: Any) -> None:
        changed, self.data[key] = self.data.get(key) != value, value
        self.changes += changed


class Router:
    """`memory` is where decoders keep what they learn from one message for the next, by format."""

    def __init__(
        self,
        structures: Sequence[Structure],
        memory: dict[str, dict[str, Any]] | None = None,
        actions: bool = True,
    ) -> None:
        self._structures = {name: structure for structure in structures for name in structure.names}
        self._memory, self._actions = {} if memory is None else memory, actions
        self._decoders: dict[str, Decoder] = {}
        self._memories: list[_Memory] = []
        self._own_form: dict[str, list[tuple[Structure, str | None]]] = {}
        self._listeners: dict[str, list[tuple[str, Listener]]] = {}
        self._choosers: dict[str, tuple[Structure, str]] = {}
        for structure in structures:
            for name in structure.names:
                self._own_form.setdefault(f"shm/{name}", []).append((structure, None))
            sharing = Counter(map(structure.topic, structure.channels))
            for name in structure.channels:
                with at_key(f"{structure.path}: channels.{name}"):
                    self._add(structure, name, sharing[structure.topic(name)] > 1)
        self._filters = Filters()
        for text in (*self._own_form, *self._listeners):
            self._filters.add(text)
        self._remembered = lru_cache(_TOPICS_REMEMBERED)(self._make_plan)
        self._gateways = lru_cache(_TOPICS_REMEMBERED)(self._make_gateways)
        self.earlier: Router | None = None
        """Structures as they were before their topics were edited, for the messages still queued for them."""
        self.edited = self.from_before = 0
        """When that was, and how many messages for an old topic have come that are dated before it."""

    def _add(self, structure: Structure, name: str, shared: bool) -> None:
        channel, topic = structure.channels[name], structure.topic(name)
        unshaped = {channel.format, channel.field, channel.time_field} == {None}
        plain = unshaped and not channel.where
        with at_key("topic"):
            check_filter(topic if channel.topic is None else channel.topic)
            if topic == f"shm/{structure.name}" and not plain:
                raise InputError(f"{topic} takes only the daemon's own form. Choose another topic.")
        # Sensors go on using the old names after a rename.
        names = [name, *(old for old, new in structure.renamed_channels.items() if new == name)]
        topics = (
            [topic] if channel.topic else [f"shm/{own}/{each}" for own in structure.names for each in names]
        )
        if plain and not shared:
            for text in topics:
                self._own_form.setdefault(text, []).append((structure, name))
            return
        if unshaped and not (shared or channel.topic):
            self._choosers |= dict.fromkeys(topics, (structure, name))
        kind = channel.format or "json"
        with at_key("format"):
            decoder = self._decoder(kind)
        where = {key: spelled(value) for key, value in channel.where.items()}
        for path in dict.fromkeys(channel.field or decoder.default_field or each for each in names):
            listener = Listener(structure, name, path, channel.time_field, where, plain)
            with at_key("topic"):
                for text in *topics, *decoder.companions(topic):
                    self._listeners.setdefault(text, []).append((kind, listener))

    def _decoder(self, kind: str) -> Decoder:
        if kind not in self._decoders:
            plugin = registry.load("decoders", kind)
            if not (isinstance(plugin, type) and issubclass(plugin, Decoder)):
                raise registry.PluginError(f"the plugin '{kind}' is not a subclass of Decoder.")
            self._memories.append(_Memory(self._memory.setdefault(kind, {})))
            self._decoders[kind] = plugin(self._memories[-1])
        return self._decoders[kind]

    @property
    def changes(self) -> int:
        """Grows whenever `memory` needs saving."""
        return sum(memory.changes for memory in self._memories)

    def filters(self) -> list[str]:
        """What to subscribe to. No two overlap, since a broker may deliver once for each."""
        return without_overlap([*self._filters, *(f"shm/{name}/+" for name in self._structures)])

    def optional_filters(self) -> list[str]:
        """Those of `filters` that no sensor needs, because each has its topic elsewhere."""
        needed = Filters()
        for name, structure in self._structures.items():
            sensors = [key for key, channel in structure.channels.items() if not channel.inspection]
            for key in structure.channels:
                if topic := structure.channels[key].topic:
                    needed.add(topic)
                elif key in sensors or not sensors:
                    needed.add(f"shm/{name}")
                    needed.add(f"shm/{name}/+")
        return [each for each in self.filters() if each.startswith("shm/") and not needed.overlapping(each)]

    def audience(self, topic: str) -> frozenset[str]:
        """The structures that listen on it."""
        return self._plan(topic).audience

    def _plan(self, topic: str) -> _Plan:
        return self._remembered(topic) if len(topic) <= _LONGEST_REMEMBERED else self._make_plan(topic)

    def _make_plan(self, topic: str) -> _Plan:
        matching = self._filters.overlapping(topic) if "+" not in topic and "#" not in topic else []
        # A record on a structure's own topic is read whole, and not again by a channel's wildcard.
        owner = self._structures.get(topic[4:]) if topic.startswith("shm/") else None
        plan = _Plan(
            [
                (structure, channel)
                for text in matching
                for structure, channel in self._own_form.get(text, ())
                if structure is not owner or channel is None
            ],
            self._gateways(tuple(text for text in matching if text in self._listeners), owner and owner.name),
            chooser=self._choosers.get(topic),
        )
        match topic.split("/"):
            case ["shm", name, channel] if not matching and name in self._structures:
                plan.stray = self._structures[name].name, _why_not(self._structures[name], channel)
        return plan

    def _make_gateways(self, filters: tuple[str, ...], apart_from: str | None) -> list[Gateway]:
        by_format: dict[str, dict[Listener, None]] = {}
        for text in filters:
            for kind, listener in self._listeners[text]:
                if listener.structure.name != apart_from:
                    by_format.setdefault(kind, {})[listener] = None
        return [Gateway(self._decoders[kind], list(listeners)) for kind, listeners in by_format.items()]

    def route(self, topic: str, payload: bytes, received: int, retained: bool = False) -> list[Routed]:
        """Never raises: what cannot be read comes back as a rejection. Empty if nobody listens."""
        plan = self._plan(topic)
        routed = _follow(plan, topic, payload, received)
        left = (earlier := self.earlier) and earlier.audience(topic) - plan.audience
        if earlier and left:
            queued = [each for each in earlier.route(topic, payload, received) if each[0] in left]
            self.from_before += any((item.time or received) < self.edited for _, (item, _) in queued)
            routed += queued
        elif plan.stray:
            routed.append((plan.stray[0], refusal(topic, plan.stray[1], payload, received)))
        if retained:
            routed = [(name, item) for name, item in routed if item[1]]
        if self._actions:
            return routed
        return [
            (name, refusal(topic, _NO_ACTIONS, repr(item[0].action).encode(), received))
            if isinstance(item[0], Record) and item[0].action
            else (name, item)
            for name, item in routed
        ]


def _follow(plan: _Plan, topic: str, payload: bytes, received: int) -> list[Routed]:
    routed = [
        (structure.name, item)
        for structure, channel in plan.own_form
        for item in decode(payload, structure, topic, received, channel)
    ]
    for gateway in plan.gateways:
        try:
            routed += gateway.read(topic, _unpacked(payload), received)
        except Exception as error:  # a decoder may be anyone's
            routed += [
                (name, refusal(topic, _reason(error), payload, received)) for name in gateway.structures
            ]
    # With nothing routed, the JSON decoder has read it without a fault.
    if plan.chooser and not routed and names_no_source(json_of(_unpacked(payload), or_text=True)):
        structure, channel = plan.chooser
        return [(structure.name, item) for item in decode(payload, structure, topic, received, channel)]
    return routed


def decode(
    payload: bytes, structure: Structure, source: str, received: int, channel: str | None = None
) -> list[Item]:
    """A payload in the daemon's own JSON form."""
    try:
        document = json_of(_unpacked(payload), or_text=channel is not None)
        if isinstance(document, list) and len(document) > MAX_RECORDS:
            raise InputError(f"a message holds at most {MAX_RECORDS} records. Send it in parts.")
        return records_from(document, structure, source, received, channel)
    except Exception as error:  # were it to escape, the broker would send the same message for ever
        return [refusal(source, _reason(error), payload, received)]


def _unpacked(payload: bytes) -> bytes:
    if payload.startswith(GZIP):
        try:
            payload = gzip.GzipFile(fileobj=io.BytesIO(payload)).read(MAX_PAYLOAD + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the payload is damaged gzip: {error}.") from None
    if len(payload) > MAX_PAYLOAD:
        raise InputError(f"a message holds at most {MAX_PAYLOAD} bytes, once unzipped. Send it in parts.")
    return payload


def _reason(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "the payload is nested too deeply."
    return str(error) if isinstance(error, InputError) else f"the decoder failed: {error!r:.200}"


def _why_not(structure: Structure, channel: str) -> str:
    if channel in structure.channels:
        return f"the channel {channel} listens on {structure.topic(channel)}, not here."
    return f"there is no channel {channel!r:.70}. {suggest(channel[:64], structure.channels)}"
