"""The monitor that a plan starts from: the prior's, that of some recordings, or a daemon's."""

from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from shm_daemon.config.brief import Brief, build_brief
from shm_daemon.config.plan import PlanSettings
from shm_daemon.config.structure import Structure
from shm_daemon.config.validation import at_key
from shm_daemon.errors import InputError
from shm_daemon.monitor.monitor import Monitor
from shm_daemon.plugin import Record, parse_time
from shm_daemon.replay.run import data_folder, feed_batches
from shm_daemon.sources.files import read_files
from shm_daemon.storage import checkpoint
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.playback import Playback


def brief_of(structure: Structure) -> Brief:
    """A file with no `[plan]` gets one without costs."""
    try:
        with at_key("plan"):
            return structure.brief or build_brief(
                PlanSettings.model_validate({}), structure.models, structure.context.channels
            )
    except InputError as error:
        raise InputError(f"{structure.path}: {error}") from None


@np.errstate(all="ignore")
def monitor_of(structure: Structure, inputs: Sequence[Path], seed: int | None, start: str | None) -> Monitor:
    """Assessed at its last record."""
    if inputs and (folder := data_folder(inputs)):
        monitor = _of_daemon(structure, folder, seed)
    else:
        monitor = Monitor(structure, seed)
        monitor.assessing = False
        origin = None if start is None else parse_time(start, structure.context.timezone)
        items = read_files(structure, inputs, start=origin) if inputs else [Record(structure.settings.built)]
        for _ in feed_batches(monitor, items, inputs):
            if monitor.now is not None:  # until then, the rejections may be needed to say why
                monitor.take_results()
        monitor.finish(forecast=False)
    if monitor.now is None:
        raise InputError(f"{inputs[0]} holds no record of {structure.name}.")
    monitor.assessing = True
    monitor.reassess()
    return monitor


def _of_daemon(structure: Structure, folder: Path, seed: int | None) -> Monitor:
    """From its checkpoint and what the journal has since. Nothing is written."""
    with closing(Journal(folder, writable=False)) as journal:
        playback = Playback(structure, seed, lambda: journal.scan(structure.name, whole=False))
        with suppress(FileNotFoundError):
            state = checkpoint.load(checkpoint.checkpoint_path(folder, structure.name))
            playback.restore(state["playback"], bool(journal.expired_through(structure.name)))
        if not playback.position:
            journal.require_whole(structure.name)
        while entries := journal.read(structure.name, playback.position):
            for position, entry in entries:
                playback.monitor.assessing = False
                playback.apply(position, entry)
            playback.monitor.take_results()
        own = playback.monitor.seed if seed is None else seed
        playback.apply(playback.position + 1, Configuration.of(structure, own))
    playback.monitor.settle()
    return playback.monitor
