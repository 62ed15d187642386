"""The `readings` data set. A held reading's row waits until it is known whether it was used."""

from collections.abc import Callable

import numpy as np

from shm_daemon.arrays import State
from shm_daemon.monitor.results import ReadingBlock, ReadingRow, Results, Time, WaveformRow
from shm_daemon.plugin import SECOND, Context, Record, Value, Waveform


class ReadingLog:
    def __init__(self, context: Context, results: Callable[[], Results]) -> None:
        self._context, self._results = context, results
        self._waiting: dict[int, tuple[ReadingRow, int]] = {}
        """By ticket, the row and the number of models that hold it."""
        self.latest: dict[str, ReadingRow] = {}
        self.next_ticket = 0

    def row(
        self,
        record: Record,
        channel: str,
        value: float | str,
        flag: str | None = None,
        prediction: tuple[float | None, float | None] = (None, None),
    ) -> ReadingRow:
        number, text = (None, value) if isinstance(value, str) else (value, None)
        reported = record.received if self._context.channels[channel].inspection else None
        received, (mean, sd) = None if reported is None else Time(reported), prediction
        return ReadingRow(
            Time(record.time), channel, number, text, flag, mean, sd, record.note, record.author, received
        )

    def write(self, record: Record, channel: str, value: Value, flag: str | None) -> None:
        if not isinstance(value, np.ndarray):
            self.add(self.row(record, channel, value, flag))
        elif len(present := np.flatnonzero(~np.isnan(value))):
            rate = self._context.channels[channel].rate or 1.0
            self._results().add_block(ReadingBlock(record.time, channel, rate, value, flag))
            end = Time(record.time + round(present[-1] / rate * SECOND))
            self._note(ReadingRow(end, channel, float(value[present[-1]]), flag=flag))

    def keep(self, feature: str, wave: Waveform) -> None:
        row = WaveformRow(
            Time(wave.event),
            feature,
            wave.channel,
            wave.unit,
            Time(wave.start),
            wave.rate,
            wave.values.tolist(),
        )
        results = self._results()
        results.add("waveforms", row)
        results.size += len(wave.values) // 4

    def add(self, row: ReadingRow, holders: int = 0) -> None:
        """Uses up `next_ticket`."""
        if holders:
            self._waiting[self.next_ticket] = (row, holders)
        else:
            self._results().add("readings", row)
        self._note(row._replace(flag="held") if holders else row)
        self.next_ticket += 1

    def _note(self, row: ReadingRow) -> None:
        latest = self.latest.get(row.channel)
        if row.flag != "clock" and (latest is None or row.time >= latest.time):
            self.latest[row.channel] = row

    def settle(self, ticket: int, flag: str | None) -> None:
        if ticket in self._waiting:
            row, holders = self._waiting.pop(ticket)
            row = row._replace(flag=row.flag or flag)
            if holders > 1:
                self._waiting[ticket] = (row, holders - 1)
            else:
                self._results().add("readings", row)

    def flush(self) -> None:
        """Writes the waiting rows as what they are so far: outliers."""
        self._results().add("readings", *(row._replace(flag="outlier") for row, _ in self._waiting.values()))
        self._waiting.clear()

    def state(self) -> State:
        return {
            "waiting": [[ticket, list(row), holders] for ticket, (row, holders) in self._waiting.items()],
            "latest": [list(row) for row in self.latest.values()],
            "next_ticket": self.next_ticket,
        }

    def restore(self, state: State) -> None:
        self._waiting = {ticket: (ReadingRow(*row), holders) for ticket, row, holders in state["waiting"]}
        self.latest = {row.channel: row for row in (ReadingRow(*own) for own in state["latest"])}
        self.next_ticket = state["next_ticket"]
