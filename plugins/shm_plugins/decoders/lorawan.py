"""Uplinks from LoRaWAN network servers, whose own codec has turned the radio's bytes into fields."""

import re
from base64 import b64decode
from collections.abc import Iterator, Mapping
from typing import Any

from shm_daemon.plugin import InputError
from shm_daemon.plugin.decoders import Decoder, Frame, expect, json_of


def _uplink(event: Mapping[str, Any], decoded: object, time: object, tags: Mapping[str, Any]) -> Frame:
    """The rest of the event stays within reach, by its full path."""
    if not isinstance(decoded, dict):
        fault = "the uplink is not decoded. Give its device a payload formatter on the network server."
        return Frame(tags=tags, fault=fault)
    return Frame(decoded | {key: value for key, value in event.items() if key not in decoded}, time, tags)


class _Lorawan(Decoder):
    def spelling(self, key: str, value: str) -> str:
        """An EUI is eight bytes: in hex of either case, with or without separators, or in base64."""
        if not key.lower().endswith("eui"):
            return value
        if re.fullmatch(r"[A-Za-z0-9+/]{11}=", value):
            return b64decode(value).hex()
        return re.sub("[-: ]", "", value).lower()


class ThingsStack(_Lorawan):
    """The Things Stack's uplinks; `field` is a path in `decoded_payload`."""

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        event = expect(json_of(payload), dict, "an event")
        if "uplink_message" not in event and "end_device_ids" not in event:
            raise InputError("this is no event of The Things Stack: it has no 'uplink_message'.")
        uplink = expect(event.get("uplink_message", {}), dict, "'uplink_message'")
        device = expect(event.get("end_device_ids", {}), dict, "'end_device_ids'")
        if "decoded_payload" in uplink or uplink.get("frm_payload"):  # joins and radio upkeep have neither
            tags = {key: device.get(key) for key in ("device_id", "dev_eui")} | {
                "f_port": uplink.get("f_port")
            }
            time = uplink.get("received_at") or event.get("received_at")
            yield _uplink(event, uplink.get("decoded_payload"), time, tags)


class ChirpStack(_Lorawan):
    """ChirpStack's uplinks; `field` is a path in `object`."""

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        event = expect(json_of(payload), dict, "an event")
        if event.keys().isdisjoint(("object", "deviceInfo", "devEUI")):
            raise InputError("this is no event of ChirpStack: it has no 'object' or 'deviceInfo'.")
        device = expect(event.get("deviceInfo", event), dict, "'deviceInfo'")  # version 3 has it on top
        decoded = event.get("object")
        if decoded is None and (text := event.get("objectJSON")):
            decoded = json_of(expect(text, str, "'objectJSON'").encode(errors="replace"))
        if decoded is not None or event.get("data"):
            tags = {
                "deviceName": device.get("deviceName"),
                "devEui": device.get("devEui", device.get("devEUI")),
                "fPort": event.get("fPort"),
            }
            yield _uplink(event, decoded, event.get("time") or event.get("publishedAt"), tags)
