"""Makes one plan for the daemon. It takes its order as JSON on standard input."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.process import prepare_process


def main() -> None:
    prepare_process()
    with suppress(AttributeError, OSError):
        os.nice(19)
    from shm_daemon.analysis.planning import planner, sources
    from shm_daemon.config.structure import parse_structure
    from shm_daemon.plugin.files import Files
    from shm_daemon.storage.files import replacing

    order = json.load(sys.stdin)
    found: dict[str, object]
    try:
        structure = parse_structure(order["text"], Path(order["path"]), files=Files(order["files"]))
        monitor = sources.monitor_of(structure, [Path(order["folder"])], None, None)
        found = {"plan": planner.plan(monitor, sources.brief_of(structure))}
    except InputError as error:
        found = {"problem": str(error)}
    Path(order["out"]).parent.mkdir(exist_ok=True)
    with replacing(Path(order["out"])) as file:
        file.write(json.dumps(order["keep"] | found, allow_nan=False).encode())


if __name__ == "__main__":
    main()
