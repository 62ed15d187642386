"""A draft as the text of a structure file."""

import keyword
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from shm_daemon.config.expressions import CONSTANTS
from shm_daemon.config.model import CLOCKS
from shm_daemon.plugin.records import RESERVED_KEYS
from shm_daemon.sources.files.drafting.channels import Offer
from shm_daemon.sources.files.drafting.example import Readings, example_model
from shm_daemon.sources.files.questions import Assumptions, as_toml
from shm_daemon.sources.files.titles import listed, split_unit

UNDATED = "2000-01-01"


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else "?" for letter in text)


def _line(key: str, value: str, check: str | None = None) -> str:
    return f"{key} = {value}" + (f"  {_comment(f'CHECK: {check}')}" if check else "")


def name_for(title: str, taken: Collection[str]) -> str:
    """One that can stand in an expression and in a topic."""
    letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
    name = re.sub("[^A-Za-z0-9]+", "_", letters).strip("_")[:50] or "channel"
    if name[0].isdigit() or keyword.iskeyword(name) or name in {*RESERVED_KEYS, *CLOCKS, *CONSTANTS}:
        name = f"channel_{name}"
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(option for option in numbered if option not in taken) if name in taken else name


@dataclass
class Draft:
    path: Path
    built: str = UNDATED
    settings: Assumptions = field(default_factory=dict)
    channels: dict[str, Offer] = field(default_factory=dict)
    left_out: dict[str, None] = field(default_factory=dict)
    checks: list[str] = field(default_factory=list)
    """What is wrong or open, and no one key settles."""
    zoneless: bool = False
    example: str | None = None
    """The channel of the suggested model, and its first readings."""
    readings: Readings | None = None

    def text(self) -> str:
        lines = [
            _comment(f"Drafted from {self.path.name}. Look at each CHECK. To see how it will be read,"),
            _comment("give `shm-daemon check` this file and the recording."),
            *(_comment(f"CHECK: {check}") for check in self.checks),
            "",
            _line("built", self.built, "the structure's age counts from this date"),
        ]
        if "timezone" not in self.settings:
            remark = (
                "CHECK: no zone was recognised in the file, so it is UTC"
                if self.zoneless
                else "for times without an offset"
            )
            lines.append(f'# timezone = "Europe/Zurich"  # {remark}')
        lines += [_line(key, as_toml(each.value), each.reason) for key, each in self.settings.items()]
        for name, offer in self.channels.items():
            lines += ["", f"[channels.{name}]", *_keys(name, offer)]
        if self.left_out:
            lines += ["", _comment(f"Left out, as no readings: {listed(self.left_out)}.")]
        return (
            "\n".join(lines) + "\n" + example_model(self.example or next(iter(self.channels)), self.readings)
        )


def _keys(name: str, offer: Offer) -> list[str]:
    keys = {}
    if isinstance(offer.column, int) or name not in (offer.column, split_unit(offer.column)[0]):
        keys["column"] = as_toml(offer.column)
    if offer.where:
        keys["where"] = (
            f"{{ {', '.join(f'{as_toml(key)} = {as_toml(word)}' for key, word in offer.where.items())} }}"
        )
    if offer.unit:
        keys["unit"] = as_toml(offer.unit)
    if offer.scale:
        keys["scale"] = f"{offer.scale:.12g}"
    if offer.rate:
        keys["rate"] = f"{offer.rate:.12g}"
    if offer.missing:
        keys["missing"] = f"[{', '.join(f'{number:.12g}' for number in offer.missing)}]"
    lines = [_line(key, value, offer.checks.get(key)) for key, value in keys.items()]
    return lines if offer.unit else [*lines, '# unit = "mm"  # CHECK: none was recognised in the file']
