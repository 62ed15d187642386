"""A text file in any common encoding, as whole lines of UTF-8."""

import codecs
import re
from collections.abc import Iterator

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Source

MAX_LINE = 8 << 20
_FIRST_CHUNK, _CHUNK = 1 << 16, 2 << 20
_STRAY = re.compile("[\udc80-\udcff]")
_USUAL = re.compile("[\0-\u017f\u0391-\u03c9\u2010-\u2265\udc80-\udcff]*")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2], head[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return encoding
    return None


def decode_head(head: bytes) -> str:
    """Enough of a file's first bytes to recognise its format by."""
    return head.decode(_wide_encoding(head) or "utf-8-sig", errors="replace").replace("\xa0", " ")


def _as_utf8(data: bytes) -> bytes:
    """Line by line, because files get appended to by other programs than the one that began them."""
    if data.isascii():
        return data
    try:
        data.decode()
    except UnicodeDecodeError:
        lines = data.splitlines(keepends=True)
        if len(lines) == 1:
            return _repaired(data).encode()
        return b"".join(map(_as_utf8, lines))
    return data.replace(codecs.BOM_UTF8, b"")


def _repaired(line: bytes) -> str:
    """Windows-1252; or UTF-8 with stray bytes, if its valid parts are letters that people write."""
    text = line.decode(errors="surrogateescape")
    if not _USUAL.fullmatch(text):
        return line.decode("cp1252", errors="replace")
    return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace"), text)


def _blocks(source: Source) -> Iterator[tuple[bytes, bool]]:
    """Each with whether it is the last."""
    with source.open() as stream:
        data = stream.read(_FIRST_CHUNK)
        encoding = _wide_encoding(data) or (None if data.startswith(codecs.BOM_UTF8) else source.encoding)
        decoder = codecs.getincrementaldecoder(encoding)(errors="replace") if encoding else None
        last = len(data) < _FIRST_CHUNK
        while True:
            yield decoder.decode(data).encode(errors="replace") if decoder else data, last
            if last:
                return
            last = len(data := stream.read(_CHUNK)) < _CHUNK


def chunks(source: Source, max_line: int = MAX_LINE) -> Iterator[bytes]:
    """Pieces that end at the end of a line."""
    rest = b""
    for block, last in _blocks(source):
        if last:
            rest += block
            break
        # A carriage return at the very end may be half of a Windows line end.
        end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
        if end:
            yield _as_utf8(b"".join((rest, memoryview(block)[:end])))
            rest = block[end:]
        elif len(rest := rest + block) > max_line:
            raise InputError(f"it has a line of more than {max_line >> 20} MB, so it is not a table.")
    # DOS ends a file with a mark, and a power cut with zeros. One stays, to spoil a number cut short.
    cut = b"\0" * rest.endswith(b"\0")
    if rest := rest.rstrip(b"\0\x1a"):
        yield _as_utf8(rest if rest.endswith((b"\n", b"\r")) else rest + cut + b"\n")


def lines(source: Source, max_line: int = MAX_LINE) -> Iterator[str]:
    for chunk in chunks(source, max_line):
        yield from map(bytes.decode, chunk.splitlines())
