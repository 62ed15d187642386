"""GET /api/structures/NAME/export.csv or .xlsx: the saved rows behind a chart."""

from collections.abc import Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import BinaryIO
from urllib.parse import quote

from anyio import CapacityLimiter, to_thread
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from shm_daemon.errors import InputError
from shm_daemon.plugin import parse_time
from shm_daemon.service.daemon import Daemon
from shm_daemon.service.records_route import member_of

_CHUNK = 1 << 16


def export_route(daemon: Daemon) -> Route:
    one_at_a_time = CapacityLimiter(1)

    def prepare(request: Request) -> Response:
        """It is written out first, so that a fault gives an error, and not a file that looks whole."""
        from shm_daemon.views.export import FORMATS, Selection, export

        name, kind, query = (
            member_of(daemon, request).structure.name,
            request.path_params["kind"],
            request.query_params,
        )
        datasets = list(dict.fromkeys(query.getlist("dataset"))) or ["readings"]
        where = {key: query.getlist(key) for key in query if key not in ("dataset", "from", "to")}
        with ExitStack() as stack:
            file = stack.enter_context(TemporaryFile())
            try:
                start, end = (parse_time(query[key]) if key in query else None for key in ("from", "to"))
                export(daemon.settings.data, Selection([name], datasets, start, end, where), kind, file)
            except InputError as error:
                raise HTTPException(400, str(error)) from None
            stack.pop_all()
        title = quote(f"{name}-{datasets[0]}.{kind}", safe="")
        headers = {
            "Content-Disposition": f"attachment; filename*=UTF-8''{title}",
            "Content-Length": str(file.tell()),
            "X-Content-Type-Options": "nosniff",
        }
        return StreamingResponse(_chunks(file), headers=headers, media_type=FORMATS[kind])

    async def download(request: Request) -> Response:
        return await to_thread.run_sync(prepare, request, limiter=one_at_a_time)

    return Route("/api/structures/{structure}/export.{kind}", download)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(_CHUNK):
            yield chunk
