"""Runs the daemon until a signal stops it."""

import logging
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack

from shm_daemon.service.daemon import Daemon
from shm_daemon.service.http import application, listen, serving
from shm_daemon.service.notifications import Notifier
from shm_daemon.service.settings import DaemonSettings, is_loopback

logger = logging.getLogger(__name__)


def serve(settings: DaemonSettings, keep_going: Callable[[Daemon], bool] = lambda daemon: True) -> None:
    """SIGTERM and SIGINT stop it cleanly, and SIGHUP reloads the structure files."""
    signals: list[int] = []

    def note(number: int, _frame: object) -> None:
        signals.append(number)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C need not wait; nothing would be lost

    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
        signal.signal(number, note)
    daemon = Daemon(settings)
    notifier = Notifier(daemon)
    with ExitStack() as stack:
        stack.callback(notifier.stop)  # last, so that the final assessment's alerts still go out
        stack.enter_context(daemon.running())
        listener = stack.enter_context(listen(*settings.http))
        notifier.start(listener.getsockname()[1])
        http = stack.enter_context(serving(application(daemon, notifier), listener))
        host, port = listener.getsockname()[:2]
        logger.info("Serving on http://%s:%d, with data in %s.", host, port, settings.data)
        if not daemon.access.tokens and not is_loopback(settings.http[0]):
            logger.warning("HTTP listens beyond loopback without SHM_TOKEN, so it is read-only.")
        if daemon.access.tokens and settings.broker and settings.mqtt_actions:
            logger.warning(
                "A token guards HTTP, but whoever can publish to the broker can still withdraw readings "
                "and end alerts. Pass --no-mqtt-actions."
            )
        while keep_going(daemon):
            if signals:
                if signals.pop(0) != signal.SIGHUP:
                    break
                daemon.reload()
            if not http.is_alive():
                raise RuntimeError("the HTTP server has died")
            daemon.step()
            notifier.maintain()
            time.sleep(0.1)
        logger.info("Stopping.")
