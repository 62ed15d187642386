"""A message in each gateway's format, all saying that `temp` was 21.5 °C at one time."""

import json
import struct

import numpy as np

EPOCH, ISO = 1797624000, "2026-12-18T20:00:00"
THEN = EPOCH * 10**6
NOW = THEN + 3600 * 10**6

MESSAGES = {
    "json": {"timestamp": EPOCH * 1000, "temp": 21.5, "battery": 3.1},
    "telegraf": {"name": "env", "tags": {}, "fields": {"temp": 21.5, "n": 3}, "timestamp": EPOCH},
    "influx": f"env,site=north temp=21.5,n=3i {EPOCH}000000000",
    "senml": [{"bn": "a:", "bt": EPOCH, "bu": "Cel", "n": "temp", "v": 21.5}],
    "things-stack": {
        "end_device_ids": {"device_id": "a"},
        "received_at": f"{ISO}.200000000Z",
        "uplink_message": {"received_at": f"{ISO}.000000123Z", "decoded_payload": {"temp": 21.5}},
    },
    "chirpstack": {
        "time": f"{ISO}.000000123+00:00",
        "deviceInfo": {"deviceName": "a"},
        "object": {"temp": 21.5},
    },
    "campbell": {
        "head": {"fields": [{"name": "temp", "units": "degC"}]},
        "data": [{"time": ISO, "vals": [21.5]}],
    },
}


def as_bytes(payload):
    if isinstance(payload, bytes):
        return payload
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


def cp_sens_metadata(kind="float", unit="m/s^2", rate=100.0, **more):
    return {"Data": {"Type": kind, "Unit": unit}, "Analysis chain": [{"Sampling": rate}], **more}


def cp_sens_block(samples, seconds=EPOCH, nanoseconds=0, counter=0, kind="<f4", padding=0):
    header = struct.pack("<HHQQQ", 28 + padding, 2, seconds, nanoseconds, counter)
    return header + bytes(padding) + np.array(samples, kind).tobytes()
