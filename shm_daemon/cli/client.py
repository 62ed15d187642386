"""Talks to a running daemon."""

import json
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

from shm_daemon.cli.options import parse_address
from shm_daemon.errors import InputError


class Client:
    def __init__(self, address: str, token: str | None = None) -> None:
        if "://" not in address:
            host, port = parse_address(address)
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
            address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        if not address.startswith(("http://", "https://")):
            raise InputError(f"--http {address}: write it as HOST:PORT or as an http(s) address.")
        self._base, self._token = address.rstrip("/"), token

    def structure(self, name: str) -> Any:
        return self.ask(f"/api/structures/{quote(name, safe='')}")

    def post(self, name: str, records: list[dict[str, Any]], dry_run: bool | None = None) -> Any:
        """Unless `dry_run` is None, the answer has the state before and after."""
        query = "" if dry_run is None else f"?{'dry_run' if dry_run else 'wait'}=true"
        path = f"/api/structures/{quote(name, safe='')}/records{query}"
        return self.ask(path, json.dumps(records).encode())

    def ask(self, path: str, body: bytes | None = None) -> Any:
        request = Request(self._base + path, body, {"Content-Type": "application/json"})
        if self._token:
            request.add_unredirected_header("Authorization", f"Bearer {self._token}")
        try:
            try:
                with build_opener(ProxyHandler({})).open(request, timeout=300 if body else 30) as response:
                    return json.load(response)
            except HTTPError as refusal:
                status, answer = refusal.code, json.load(refusal)
        except (OSError, HTTPException, ValueError) as error:
            reason = getattr(error, "reason", error)
            raise InputError(
                f"no daemon answers at {self._base} ({reason}). Start one, or set --http."
            ) from None
        message = answer.get("error") or " ".join(answer.get("rejected", []))
        raise InputError(message) if status < 500 else ConnectionError(message)
