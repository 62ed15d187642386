"""The routes of the status page."""

from starlette.routing import BaseRoute

from shm_daemon.service.daemon import Daemon


def page_routes(daemon: Daemon) -> list[BaseRoute]:
    return []
