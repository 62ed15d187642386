"""A paho client that spends system calls on batches rather than on each message.

paho makes three reads and a select for every packet, and wakes its thread for every acknowledgement, which
is most of the cost of a small message. This leans on three of its private methods.
"""

from collections.abc import Sequence

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTErrorCode

_READ_BYTES = 65_536


class BulkClient(mqtt.Client):
    _buffer = b""
    _used = 0

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._used >= len(self._buffer):
            self._buffer, self._used = super()._sock_recv(max(bufsize, _READ_BYTES)), 0
        part = self._buffer[self._used : self._used + bufsize]
        self._used += len(part)
        return part

    def _sock_close(self) -> None:
        self._buffer, self._used = b"", 0
        super()._sock_close()

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Goes on until the buffer is empty, since the socket will not report what is in it."""
        result = super().loop_read(max_packets)
        while result == MQTTErrorCode.MQTT_ERR_SUCCESS and self._used < len(self._buffer):
            result = super().loop_read(max_packets)
        return result

    def acknowledge(self, packets: Sequence[int]) -> None:
        """These QoS 1 messages, in order and in one write."""
        if packets:
            data = b"".join(bytes((mqtt.PUBACK, 2)) + packet.to_bytes(2) for packet in packets)
            self._packet_queue(mqtt.PUBACK, data, packets[-1], 1)
