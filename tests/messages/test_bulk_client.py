"""The client must deliver what paho's own does, however the bytes are cut up on the way."""

import random
import socket

import paho.mqtt.client as mqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from shm_daemon.sources.broker import Broker

PING_RESPONSE = b"\xd0\0"


def packets(version, generator):
    """Each with the message that it holds."""
    for number in range(1, 400):
        topic, qos = generator.choice(["a", "shm/brücke/gap", "x" * 300]), generator.choice([0, 1, 1, 1])
        payload = generator.randbytes(generator.choice([0, 1, 40, 40, 105, 120, 5000, 16_370, 70_000]))
        body = len(topic.encode()).to_bytes(2) + topic.encode() + (number * 150).to_bytes(2) * qos
        if version == "5":
            properties = Properties(PacketTypes.PUBLISH)
            if length := generator.choice([0, 0, 10, 200]):
                properties.ContentType = "t" * length
            body += properties.pack()
        retained, duplicate = generator.random() < 0.2, qos and generator.random() < 0.2
        head = bytes([0x30 | duplicate << 3 | qos << 1 | retained])
        packet = head + VariableByteIntegers.encode(len(body + payload)) + body + payload
        yield packet + PING_RESPONSE * (number % 7 == 0), (topic, payload, retained, number * 150 * qos)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_messages_arrive_whole_and_in_order_and_a_new_connection_starts_afresh(version):
    generator, by_paho, found = random.Random(version), [], []
    data, expected = zip(*packets(version, generator), strict=True)
    client = Broker("127.0.0.1", 0).client("test", version, persistent=True)
    client.on_buffered_message = lambda *message: found.append(message)

    def on_message(_client, _data, message):
        by_paho.append(message)
        found.append((message.topic, message.payload, message.retain, message.mid))

    def play(stream, sizes):
        with socket.create_server(("127.0.0.1", 0)) as server:
            client.connect(*server.getsockname())
            with server.accept()[0] as broker:
                broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                broker.recv(1000)
                while stream:
                    size = generator.choice(sizes)
                    broker.sendall(stream[:size])
                    stream = stream[size:]
                    client.loop_read()
            while client.loop_read() == mqtt.MQTT_ERR_SUCCESS:
                pass

    client.on_message = on_message
    play(b"\0\0" + data[0][:40], [100])  # no such packet, so the connection is dropped with the rest unread
    play(memoryview(b"".join(data)), [1, 2, 3, 50, 1000, 30_000])
    assert found == list(expected)
    assert 100 < len(by_paho) < len(found) - 30
