"""Model plugins that misbehave, for the tests that install them."""

import os
import time

from shm_daemon.plugin import Findings, Model


class Troublesome(Model):
    def consumes(self):
        return frozenset({"y"})

    def process(self, record):
        if record.values["y"] == 666:
            os._exit(139)
        if record.values["y"] == 13:
            raise ZeroDivisionError("unlucky")
        while record.values["y"] == 77 and not (self.context.folder / "go on").exists():
            time.sleep(0.05)
        return Findings()
