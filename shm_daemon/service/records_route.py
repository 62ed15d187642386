"""POST /api/structures/NAME/records: who may write, and what they are told."""

import hmac
from typing import Any
from urllib.parse import urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse

from shm_daemon.errors import suggest
from shm_daemon.plugin import Record, Rejection
from shm_daemon.plugin.decoders import MAX_PAYLOAD
from shm_daemon.service.daemon import Daemon
from shm_daemon.service.intake import JournalUnavailableError
from shm_daemon.service.member import Member
from shm_daemon.service.settings import DaemonSettings, is_loopback
from shm_daemon.shards import shard_of
from shm_daemon.sources.routing import decode
from shm_daemon.storage.journal import Addition

_PATIENCE = 120.0


def member_of(daemon: Daemon, request: Request) -> Member:
    name = request.path_params["structure"]
    if member := daemon.members.get(name):
        return member
    here, count = daemon.settings.shard
    hint = suggest(name[:64], daemon.members)
    if (there := shard_of(name, count)) != here:
        hint = f"This is shard {here}/{count}, and that name belongs to shard {there}/{count}."
    raise HTTPException(404, f"There is no structure {name!r:.70}. {hint}")


def _authorise(request: Request, settings: DaemonSettings) -> None:
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    site = request.headers.get("sec-fetch-site")
    own_page = site == "same-origin" if site else origin is None or origin.partition("://")[2] == host
    if not own_page:
        raise HTTPException(403, "A page of another site may not post here.")
    if settings.token:
        offered = request.headers.get("authorization", "").encode("latin-1")
        if not hmac.compare_digest(offered, f"Bearer {settings.token}".encode()):
            raise HTTPException(401, "Writing needs the daemon's token.", {"WWW-Authenticate": "Bearer"})
    elif not is_loopback(settings.http[0]):
        raise HTTPException(
            403, "The daemon listens beyond loopback, so writing needs a token. Set SHM_TOKEN."
        )
    elif not _names_loopback(host):
        # Another site can point its own name at 127.0.0.1, and would then count as the same origin.
        raise HTTPException(403, "Without a token, write to localhost or 127.0.0.1 by that name.")


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


def _switch(request: Request, name: str) -> bool:
    value = request.query_params.get(name, "false").lower()
    if value not in ("", "1", "true", "0", "false"):
        raise HTTPException(400, f"{name} is true or false.")
    return value not in ("0", "false")


async def post_records(daemon: Daemon, request: Request) -> JSONResponse:
    _authorise(request, daemon.settings)
    member, body = member_of(daemon, request), bytearray()
    if unknown := sorted(set(request.query_params) - {"wait", "dry_run"}):
        raise HTTPException(400, f"Unknown parameter {unknown[0]!r:.40}. Choose from: wait, dry_run.")
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_PAYLOAD:
            raise HTTPException(413, f"A message holds at most {MAX_PAYLOAD} bytes. Send it in parts.")
    switches = _switch(request, "wait"), _switch(request, "dry_run")
    answer = await run_in_threadpool(_take, daemon, member, bytes(body), *switches)
    return JSONResponse(
        answer, 400 if answer["rejected"] and not answer["accepted"] + answer["repeated"] else 200
    )


def _take(daemon: Daemon, member: Member, body: bytes, wait: bool, dry_run: bool) -> dict[str, Any]:
    received = daemon.settings.clock()
    items = decode(body, member.structure, "http", received)
    records = [item for item, _ in items if isinstance(item, Record)]
    rejected = [item.reason for item, _ in items if isinstance(item, Rejection)]
    answer: dict[str, Any] = {
        "accepted": len(records),
        "repeated": 0,
        "rejected": rejected,
        "stored": not dry_run,
    }
    if records and (wait or dry_run):
        try:
            answer |= daemon.what_if(member, records, 0 if member.failure else _PATIENCE)
        except TimeoutError:
            if dry_run:
                raise HTTPException(503, member.failure or "The structure is too busy to answer.") from None
    if dry_run:
        return answer
    try:
        additions = [Addition(member.structure.name, item, timed) for item, timed in items]
        positions = daemon.intake.submit(additions, received).result()
    except JournalUnavailableError as error:
        raise HTTPException(503, f"Nothing was stored: {error}.", {"Retry-After": "5"}) from None
    new = [
        place for (item, _), place in zip(items, positions, strict=True) if place and isinstance(item, Record)
    ]
    answer |= {"accepted": len(new), "repeated": len(records) - len(new)}
    if "after" in answer and not new:
        answer |= {"after": answer["before"], "refused": [], "flagged": []}
    elif "after" in answer and member.wait_for(new[-1], _PATIENCE):
        assessed = member.status["counts"]["assessments"] >= answer["before"]["counts"]["assessments"]
        answer["after"] = (
            {key: member.status[key] for key in answer["after"]} if assessed else answer["after"]
        )
    return answer
