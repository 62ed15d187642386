"""Puts a daemon under test in other circumstances. `imitations.circumstances` sets it up."""

import os
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit


def _stay_on_loopback(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", "localhost", None):
        raise OSError(f"a test may not reach {arguments[0]}")


sys.addaudithook(_stay_on_loopback)

if error_file := os.environ.get("TEST_CLOCK_ERROR"):
    _true_time = time.time_ns
    time.time_ns = lambda: _true_time() + int(Path(error_file).read_text()) * 10**9
    time.time = lambda: time.time_ns() / 1e9

if (port := os.environ.get("TEST_HOSTED_PORT")) and "shm_daemon.service.worker" not in sys.orig_argv:
    import requests

    def _to_the_imitation(session, method, url, request=requests.Session.request, **options):
        parts, session.trust_env = urlsplit(url), False
        return request(session, method, f"http://127.0.0.1:{port}/{parts.netloc}{parts.path}", **options)

    requests.Session.request = _to_the_imitation
