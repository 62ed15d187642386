"""Drives a paho client through its interface for an outside event loop, and keeps it connected.

paho's own thread waits on the socket before every message, and is woken for every acknowledgement. This one
reads for as long as messages come, and writes all that has queued up in one go, which is much faster.
"""

import select
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

import paho.mqtt.client as mqtt

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 10.0
_IDLE_SECONDS = 0.5
_MOST_READS = 500
"""In a row, before acknowledgements get their turn."""


class NetworkLoop:
    """Call `connect_async` first. `messages` counts those that have come."""

    def __init__(
        self, client: mqtt.Client, messages: Callable[[], int], on_failure: Callable[[Exception], None]
    ) -> None:
        self._client, self._messages, self._on_failure = client, messages, on_failure
        self._stopping = threading.Event()
        self._bell, self._button = socket.socketpair()
        self._button.setblocking(False)
        client.on_socket_register_write = self._wake  # with this set, other threads only queue their packets
        self.thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self.thread.start()

    def stop(self) -> None:
        """What is queued goes out first."""
        self._stopping.set()
        self._wake()
        self.thread.join()
        for each in self._client.socket(), self._bell, self._button:
            if each:
                each.close()

    def _wake(self, *_: object) -> None:
        with suppress(OSError):
            self._button.send(b"!")

    def _run(self) -> None:
        pause = _FIRST_PAUSE
        while not self._stopping.is_set():
            try:
                self._client.reconnect()
            except (OSError, ValueError) as error:
                self._on_failure(error)
            else:
                pause = _FIRST_PAUSE if self._exchange() else pause
            self._stopping.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _exchange(self) -> bool:
        """Until the connection ends. Returns whether the broker had accepted it."""
        client, accepted, more = self._client, False, False
        while connection := client.socket():
            if self._stopping.is_set():
                client.disconnect()
                client.loop_write()
                break
            # TLS and websockets may hold bytes that the socket no longer reports.
            more = more or bool(getattr(connection, "pending", int)())
            writing = [connection] if client.want_write() else []
            ready = select.select([connection, self._bell], writing, [], 0 if more else _IDLE_SECONDS)[0]
            if self._bell in ready:
                self._bell.recv(4096)
            more = (more or connection in ready) and self._read()
            accepted |= client.is_connected()
            if client.want_write():
                _cork(client.socket(), True)
                client.loop_write()
                _cork(client.socket(), False)
            client.loop_misc()
        return accepted

    def _read(self) -> bool:
        """Returns whether more may be waiting."""
        for _ in range(_MOST_READS):
            before = self._messages()
            if self._client.loop_read() or self._messages() == before:
                return False
        return True


def _cork(connection: object, corked: bool) -> None:
    """paho writes each acknowledgement by itself. Corked, they travel as one segment."""
    if isinstance(connection, socket.socket) and hasattr(socket, "TCP_CORK"):
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)
