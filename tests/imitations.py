"""Hosted services imitated on loopback from their published rules, a mail server, and a wrong clock."""

import email
import email.policy
import json
import os
import socket
import threading
from base64 import b64encode
from contextlib import ExitStack, suppress
from hashlib import sha1
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from select import select

from aiosmtpd.controller import Controller
from paho.mqtt.properties import VariableByteIntegers
from support import free_port


def circumstances(clock=None, hosted=None):
    """An environment in which the command reaches only loopback, and has this clock and these services."""
    extra = {"TEST_CLOCK_ERROR": clock and clock.path, "TEST_HOSTED_PORT": hosted and hosted.port}
    extra["PYTHONPATH"] = Path(__file__).with_name("elsewhere")
    return os.environ | {name: str(value) for name, value in extra.items() if value}


class WrongClock:
    def __init__(self, folder, seconds=0):
        self.path = Path(folder) / "clock error"
        self.set(seconds)

    def set(self, seconds):
        (fresh := self.path.with_suffix(".new")).write_text(str(seconds))
        fresh.replace(self.path)


class MailServer(ExitStack):
    def __enter__(self):
        self.port, self.mails = free_port(), []
        controller = Controller(self, hostname="127.0.0.1", port=self.port, ready_timeout=60)
        controller.start()
        self.callback(controller.stop)
        return self

    def address(self, person):
        return f"mailto://127.0.0.1:{self.port}?smtp=127.0.0.1&from=shm@example.org&to={person}@example.org"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def to(self, person):
        return [mail for mail in self.mails if person in mail["To"]]


class HostedServices(ExitStack):
    """Teams, Slack, PagerDuty and ntfy, each of which refuses a document that lacks what it asks for."""

    def __enter__(self):
        self.taken = {name: [] for name in ("teams", "slack", "pagerduty", "ntfy")}
        services = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                document = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                name, status, fits = _rules(self.path, document)
                if fits:
                    services.taken[name].append(document)
                self.send_response(status if fits else 400)
                self.end_headers()
                self.wfile.write(b"ok")

            def log_message(self, *_):
                pass

        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(server.shutdown)
        self.port = server.server_address[1]
        self.addresses = [
            f"workflows://127.0.0.1:{self.port}/flow/s3cret",
            "slack://T00000000/B00000000/s3cret",
            "pagerduty://s3cret@key",
            f"ntfy://127.0.0.1:{self.port}/bridges?mode=private",
        ]
        return self


def _rules(path, document):
    if "/workflows/" in path:
        cards = [each.get("contentType") for each in document.get("attachments", [])]
        return "teams", 202, cards == ["application/vnd.microsoft.card.adaptive"]
    if "slack" in path:
        return "slack", 200, any(document.get(key) for key in ("text", "attachments", "blocks"))
    if "pagerduty" in path:
        payload = document.get("payload", {})
        described = {"summary", "source", "severity"} <= payload.keys() and len(payload["summary"]) <= 1024
        fits = described if document.get("event_action") == "trigger" else "dedup_key" in document
        return "pagerduty", 202, "routing_key" in document and fits
    return "ntfy", 200, "topic" in document


class HostedBroker(ExitStack):
    """Stands before a real broker, and adds a hosted one's rules. A broken rule ends the connection.

    `tree` is the only prefix that may be subscribed to, and `terms` are properties for an MQTT 5 CONNACK.
    """

    def __init__(self, broker, tree="", hangs_up=False, terms=b"", tls=None, alpn=None, websocket=None):
        super().__init__()
        self.broker, self.tree, self.hangs_up, self.terms = broker, tree, hangs_up, terms
        self.tls, self.alpn, self.websocket, self.clients = tls, alpn, websocket, []

    def __enter__(self):
        listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.callback(listener.shutdown, socket.SHUT_RDWR)
        self.port = listener.getsockname()[1]
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()
        return self

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(listener.accept()[0],), daemon=True).start()

    def _serve(self, client):
        with ExitStack() as stack, suppress(OSError, IndexError):
            stack.enter_context(client)
            if self.tls:
                client = stack.enter_context(self.tls.wrap_socket(client, server_side=True))
                if client.selected_alpn_protocol() != self.alpn:
                    return
            if self.websocket:
                client = _Websocket(client, self.websocket)
            broker = stack.enter_context(socket.create_connection(("127.0.0.1", self.broker.port)))
            modern = False
            while True:  # in one thread, since a TLS socket cannot be shared
                ready = [client] if getattr(client, "pending", int)() else select([client, broker], [], [])[0]
                kind, body = _packet(ready[0])
                if ready[0] is broker:
                    if kind == 0x20 and modern:
                        body = body[:2] + bytes([body[2] + len(self.terms)]) + body[3:] + self.terms
                    client.sendall(_packed(kind, body))
                    continue
                if kind == 0x10:
                    modern = body[6] == 5
                    self.clients.append(_text(body, 10 + (1 + body[10]) * modern))
                    if not self.clients[-1]:
                        return
                if kind == 0x82:
                    at, filters = 2 + (1 + body[2]) * modern, []
                    while at < len(body):
                        filters.append(_text(body, at))
                        at += 3 + len(filters[-1].encode())
                    foreign = not all(each.startswith(self.tree) for each in filters)
                    if len(filters) > 8 or (foreign and self.hangs_up):
                        return
                    if foreign:
                        client.sendall(_packed(0x90, body[:2] + b"\0" * modern + b"\x80" * len(filters)))
                        continue
                broker.sendall(_packed(kind, body))


class _Websocket:
    def __init__(self, connection, path):
        self.connection, self.fileno, self.unread, request = connection, connection.fileno, b"", b""
        while not request.endswith(b"\r\n\r\n"):
            request += _exactly(connection, 1)
        first, *lines = request.decode().splitlines()
        headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
        if first.split()[1] != path or headers["sec-websocket-protocol"] != "mqtt":
            raise OSError
        proof = sha1(f"{headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11".encode()).digest()
        connection.sendall(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Protocol: mqtt\r\nSec-WebSocket-Accept: %s\r\n\r\n" % b64encode(proof)
        )

    def pending(self):
        return len(self.unread) or getattr(self.connection, "pending", int)()

    def recv(self, most):
        if not self.unread:
            size = _exactly(self.connection, 2)[1] & 0x7F
            size = size if size < 126 else int.from_bytes(_exactly(self.connection, 2))
            mask, data = _exactly(self.connection, 4), _exactly(self.connection, size)
            self.unread = bytes(byte ^ mask[index % 4] for index, byte in enumerate(data))
        part, self.unread = self.unread[:most], self.unread[most:]
        return part

    def sendall(self, data):
        size = bytes([len(data)]) if len(data) < 126 else b"\x7e" + len(data).to_bytes(2)
        self.connection.sendall(b"\x82" + size + data)


def _exactly(connection, count):
    data = b""
    while len(data) < count:
        if not (more := connection.recv(count - len(data))):
            raise OSError
        data += more
    return data


def _packet(connection):
    kind, size = _exactly(connection, 1)[0], _exactly(connection, 1)
    while size[-1] & 0x80:
        size += _exactly(connection, 1)
    return kind, _exactly(connection, VariableByteIntegers.decode(size)[0])


def _packed(kind, body):
    return bytes([kind]) + VariableByteIntegers.encode(len(body)) + body


def _text(body, at):
    return body[at + 2 : at + 2 + int.from_bytes(body[at : at + 2])].decode()
