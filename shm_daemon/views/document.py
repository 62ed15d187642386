"""The HTML of the status page and of the report. They differ only in where the data and plotly come from."""

import json
import math
import re
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

_STATIC = Path(__file__).with_name("static")
_NONE = "'none'"
_SCRIPTS = (
    "dom",
    "words",
    "past",
    "charts",
    "traces",
    "plots",
    "fleet",
    "limits",
    "evidence",
    "structure",
    "form",
    "main",
)


class Document(NamedTuple):
    html: str
    policy: str
    """Its Content-Security-Policy, which allows each script and style by its hash."""


def plotly_script() -> Path:
    """Found without importing plotly, which is slow and large."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("the charts need the plotly package. Reinstall shm-daemon.")
    return Path(package.origin).with_name("package_data") / "plotly.min.js"


def to_json(data: Any) -> str:
    """Safe inside a script element. A number that JSON cannot hold becomes null, which shows as a gap."""
    try:
        text = json.dumps(data, allow_nan=False, separators=(",", ":"))
    except ValueError:
        return to_json(_finite(data))
    return text.replace("<", "\\u003c")


def _finite(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def live_page() -> Document:
    return _document('<script id="plotly" defer src="page/plotly.js"></script>', [], "'self'")


def report_page(data: dict[str, Any]) -> Document:
    embedded = f'<script id="report" type="application/json">{to_json(data)}</script>'
    return _document(embedded, [plotly_script().read_text("utf-8")], None)


def _document(head: str, libraries: list[str], origin: str | None) -> Document:
    style = (_STATIC / "page.css").read_text("utf-8")
    scripts = [*libraries, *((_STATIC / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)]
    policy = (
        f"default-src 'none'; script-src {' '.join(map(_hash, scripts))} {origin or ''}; "
        # plotly makes empty style elements, and adds its rules to them by script.
        f"style-src {_hash(style)} {_hash('')}; connect-src {origin or _NONE}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    html = (_STATIC / "page.html").read_text("utf-8")
    elements = "".join(f"<script>{script}</script>\n" for script in scripts)
    return Document(
        html.format(policy=policy, style=style, head=_unwanted_styles() + head, scripts=elements), policy
    )


@cache
def _unwanted_styles() -> str:
    """plotly adds a style sheet for maps, which the policy forbids, unless its id is already taken."""
    names = re.findall(rb'getElementById\("([0-9a-f]{64})"\)', plotly_script().read_bytes())
    return "".join(f'<template id="{name.decode()}"></template>' for name in names)


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
