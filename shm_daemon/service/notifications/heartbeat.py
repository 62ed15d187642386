"""A sign of life for an outside service, which raises the alarm when it stops."""

import logging
import threading
from collections.abc import Callable

from shm_daemon.service.notifications.receiver import UndeliveredError
from shm_daemon.service.notifications.web import Endpoint

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0


class Heartbeat:
    def __init__(self, name: str, address: str) -> None:
        self.name, self._endpoint = name, Endpoint(address, "--heartbeat")

    def beat(self) -> None:
        self._endpoint.call()

    def run(self, seconds: float, objection: Callable[[], str | None], stopping: threading.Event) -> None:
        """It is held back while there is an `objection`, so that it vouches for more than the process."""
        pause, last, has_beaten = 0.0, None, False
        while not stopping.wait(pause):
            problem = objection()
            pause = min(seconds, _RETRY_SECONDS) if problem else seconds
            if not problem:
                try:
                    has_beaten = True
                    self.beat()
                except UndeliveredError as error:
                    problem = str(error)
            if problem and not last and has_beaten:
                logger.warning("%s is not sent: %s.", self.name, problem)
            last = problem
