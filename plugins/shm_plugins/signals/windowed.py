"""What features and evidence that work on whole windows have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from shm_daemon.plugin import Findings, Processor, Record
from shm_daemon.plugin.base import SettingsT
from shm_plugins.signals.windows import Window, Windows


class Windowed(Processor[SettingsT], ABC):
    """A subclass sets `windows`, and is handed each window as a record, the clock or the end closes it."""

    windows: Windows

    @abstractmethod
    def examine(self, window: Window, findings: Findings) -> None:
        """Adds what the window shows to `findings`."""

    def consumes(self) -> frozenset[str]:
        return frozenset(self.windows.channels)

    def process(self, record: Record) -> Findings:
        findings = Findings()
        return self._examined(self.windows.add(record, findings), findings)

    def tick(self, time: int) -> Findings:
        return self._examined(self.windows.tick(time), Findings())

    def finish(self) -> Findings:
        return self._examined(self.windows.finish(), Findings())

    def _examined(self, closed: Iterable[Window], findings: Findings) -> Findings:
        for window in closed:
            self.examine(window, findings)
        return findings
