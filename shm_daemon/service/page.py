"""The routes of the status page. Those under /page/ are the page's own, and may change with it."""

import gzip
from functools import cache

from anyio import CapacityLimiter, to_thread
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import BaseRoute, Route

from shm_daemon.service import condition
from shm_daemon.service.daemon import Daemon
from shm_daemon.service.records_route import member_of
from shm_daemon.service.settings import is_loopback, wall_clock
from shm_daemon.views.document import live_page, plotly_script, to_json
from shm_daemon.views.verdict import fleet, judged

_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
_READING_SECONDS = 0.5


def page_routes(daemon: Daemon) -> list[BaseRoute]:
    settings = daemon.settings
    writing = "token" if settings.token else "open" if is_loopback(settings.http[0]) else "closed"
    # However many people look, history takes one thread, and none of those that take records in.
    one_at_a_time = CapacityLimiter(1)

    def page(_: Request) -> Response:
        html, policy = live_page()
        own = {
            "Content-Security-Policy": f"{policy}; frame-ancestors 'none'",
            "Referrer-Policy": "same-origin",
        }
        return HTMLResponse(html, headers=_HEADERS | own)

    def present() -> int | None:
        """The demo's clock leaps from record to record, so no assessment is late by it."""
        return wall_clock() if settings.clock is wall_clock else None

    def problems() -> list[str]:
        return [*condition.troubles(daemon), *daemon.file_errors.values()]

    def overview(request: Request) -> Response:
        clock = present()
        lines = fleet(map(condition.live_status, daemon.members.values()), clock)
        return _json(request, {"structures": lines, "problems": problems(), "clock": clock})

    def structure(request: Request) -> Response:
        member, clock = member_of(daemon, request), present()
        extras = {
            "clock": clock,
            "saved": member.saved,
            "writing": writing,
            "problems": problems(),
            "fleet_size": len(daemon.members),
        }
        return _json(request, judged(condition.live_status(member), clock) | extras)

    def read_history(request: Request) -> Response:
        from shm_daemon.views.history import SPANS, History

        name, days = member_of(daemon, request).structure.name, request.query_params.get("days", "all")
        if days not in (choices := ("all", *map(str, SPANS))):
            raise HTTPException(400, f"days is one of: {', '.join(choices)}.")
        past = History(settings.data, name, _READING_SECONDS, store=True)
        return _json(request, past.view(None if days == "all" else int(days)))

    async def history(request: Request) -> Response:
        return await to_thread.run_sync(read_history, request, limiter=one_at_a_time)

    return [
        Route("/", page),
        Route("/page/plotly.js", _plotly),
        Route("/page/fleet", overview),
        Route("/page/structures/{structure}", structure),
        Route("/page/structures/{structure}/history", history),
    ]


def _takes_gzip(request: Request) -> bool:
    """Over loopback, packing costs more time than it saves."""
    remote = request.client is None or not is_loopback(request.client.host)
    return remote and "gzip" in request.headers.get("accept-encoding", "")


def _json(request: Request, data: object) -> Response:
    body, headers = to_json(data).encode(), _HEADERS
    if _takes_gzip(request):
        body, headers = gzip.compress(body, 1), headers | {"Content-Encoding": "gzip"}
    return Response(body, headers=headers, media_type="application/json")


@cache
def _packed_plotly() -> bytes:
    return gzip.compress(plotly_script().read_bytes(), 6)


def _plotly(request: Request) -> Response:
    facts = plotly_script().stat()
    tag = f'W/"{facts.st_size}-{facts.st_mtime_ns}"'
    headers = _HEADERS | {"ETag": tag}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    if _takes_gzip(request):
        return Response(
            _packed_plotly(), headers=headers | {"Content-Encoding": "gzip"}, media_type="text/javascript"
        )
    return Response(plotly_script().read_bytes(), headers=headers, media_type="text/javascript")
