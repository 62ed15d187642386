"""The HTML of the status page and of the report. They differ only in where the data come from."""

import json
import math
from base64 import b64encode
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

_STATIC = Path(__file__).with_name("static")
_SCRIPTS = (
    "dom",
    "words",
    "past",
    "axes",
    "drawing",
    "charts",
    "download",
    "plots",
    "fleet",
    "limits",
    "evidence",
    "triggers",
    "events",
    "vibration",
    "comparing",
    "plan",
    "learned",
    "structure",
    "form",
    "main",
)


class Document(NamedTuple):
    html: str
    policy: str
    """Its Content-Security-Policy, which allows its script and style by their hashes."""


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
    return _document("", "'self'")


def report_page(data: dict[str, Any]) -> Document:
    return _document(f'<script id="report" type="application/json">{to_json(data)}</script>', "'none'")


def _document(head: str, may_ask: str) -> Document:
    style = (_STATIC / "page.css").read_text("utf-8")
    script = "".join((_STATIC / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; connect-src {may_ask}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    html = (_STATIC / "page.html").read_text("utf-8")
    return Document(html.format(policy=policy, style=style, head=head, script=script), policy)


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
