"""A paho client that reads and acknowledges messages in batches.

paho makes three reads, a select and several objects for every message, and wakes its thread for every
acknowledgement. That costs more than decoding and storing a small message. This class leans on two of its
private methods, `_sock_recv` and `_packet_queue`, so pyproject.toml bounds its version.
"""

from collections.abc import Callable, Sequence

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTErrorCode

_READ_BYTES = 65_536
_PUBLISH_AT_QOS_1, _RETAIN, _DUPLICATE = 0x32, 0x01, 0x08


class BulkClient(mqtt.Client):
    on_buffered_message: Callable[[str, bytes, bool, int], None] | None = None
    """Takes the topic, payload, retain flag and packet id of the QoS 1 messages that pass `on_message` by.
    It must acknowledge them."""
    _buffer = b""
    _used = 0
    _may_receive = False

    def discard_buffer(self, *_: object) -> None:
        """For `on_socket_close`."""
        self._buffer, self._used = b"", 0

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._used >= len(self._buffer):
            # With one system call a round, paho leaves a packet unfinished only for want of bytes.
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            self._buffer, self._used = super()._sock_recv(max(bufsize, _READ_BYTES)), 0
        part = self._buffer[self._used : self._used + bufsize]
        self._used += len(part)
        return part

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Goes on until the buffer is empty, since the socket will not report what is in it."""
        self._may_receive = True
        result = super().loop_read(max_packets)
        while result == MQTTErrorCode.MQTT_ERR_SUCCESS and self._used < len(self._buffer):
            if not self._take_message():
                result = super().loop_read(max_packets)
        return result

    def _take_message(self) -> bool:
        """False leaves the next packet to paho: any but a small QoS 1 message that has arrived whole."""
        data, at = self._buffer, self._used
        if not self.on_buffered_message or len(data) < at + 5:
            return False
        if data[at] & ~(_RETAIN | _DUPLICATE) != _PUBLISH_AT_QOS_1 or data[at + 1] & data[at + 2] & 0x80:
            return False
        # The remaining length, in one or two bytes of seven bits. Then the topic, the id and the properties.
        if data[at + 1] < 0x80:
            body, end = at + 2, at + 2 + data[at + 1]
        else:
            body, end = at + 3, at + 3 + (data[at + 1] & 0x7F) + (data[at + 2] << 7)
        packet = body + 2 + (data[body] << 8) + data[body + 1]
        payload = packet + 2
        if self.protocol == mqtt.MQTTv5:
            if payload >= len(data) or data[payload] & 0x80:
                return False
            payload += 1 + data[payload]
        if not payload <= end <= len(data):
            return False
        self._used = end
        identifier = (data[packet] << 8) + data[packet + 1]
        topic = data[body + 2 : packet].decode(errors="replace")
        self.on_buffered_message(topic, data[payload:end], bool(data[at] & _RETAIN), identifier)
        return True

    def acknowledge(self, packets: Sequence[int]) -> None:
        """These QoS 1 messages, in order and in one write."""
        if packets:
            data = b"".join(bytes((mqtt.PUBACK, 2)) + packet.to_bytes(2) for packet in packets)
            self._packet_queue(mqtt.PUBACK, data, packets[-1], 1)
