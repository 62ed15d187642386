"""A model plugin that misbehaves, for the tests and benchmarks that install it."""

import os
import time
from pathlib import Path

from shm_daemon.plugin import Findings, Model


class Troublesome(Model):
    def consumes(self):
        return frozenset({"y"})

    def process(self, record):
        if record.values["y"] == 666:
            os._exit(139)
        if record.values["y"] == 13:
            raise ZeroDivisionError("unlucky")
        go_on = self.context.folder / "go on"
        while record.values["y"] == 77 and not go_on.exists():
            _spin(0.05)
        if record.values["y"] < 0 and not go_on.exists():
            time.sleep(-record.values["y"])
        return Findings()


def _spin(seconds):
    """Unlike sleep, this competes for the core and for the interpreter's lock."""
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        pass


def installed(folder):
    """An environment with this plugin as `bad`, and one that does not import as `broken`."""
    about = Path(folder) / "site" / "troublesome-1.dist-info"
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: troublesome\nVersion: 1\n")
    (about / "entry_points.txt").write_text(
        "[shm_daemon.models]\nbad = troublesome:Troublesome\nbroken = absent:Model\n"
    )
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(about.parent), str(Path(__file__).parent)])}
