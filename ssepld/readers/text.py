"""A file's text, however it was encoded, and the limits on its size."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from ssepld.errors import FileError, InputError

#: After any unpacking. It holds a full matrix of 3,000 states, with every digit.
MOST_BYTES = 250_000_000
#: Reading takes some hundreds of bytes of memory for each line, and some tens for each cell.
MOST_LINES, MOST_CELLS = 10_000_000, 50_000_000
#: A message quotes no more of a file than this.
_QUOTED_CHARACTERS = 40

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: Byte-order marks, spaces of no width, marks of direction, and the end of a DOS file.
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"


def quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED_CHARACTERS else f"{text[:_QUOTED_CHARACTERS]}…")


def too_large(what: str, most: int) -> InputError:
    return InputError(
        f"It has more than {most:,} {what}, which is the limit. Build a larger model from arrays, "
        "as with ssepld.MarkovChain.from_edges."
    )


def _bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            fault = "is a folder or a device" if path.exists() else "does not exist"
            raise FileError(f"{path} {fault}. Give the name of a model's file.")
        if path.stat().st_size > MOST_BYTES:
            raise too_large("bytes", MOST_BYTES)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                data = packed.read(MOST_BYTES + 1)
    except FileError:
        raise
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"{path} cannot be read: {cause}. Give a readable copy.") from error
    if len(data) > MOST_BYTES:
        raise too_large("bytes once it is unpacked", MOST_BYTES)
    return data


def _decoded(data: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings[:1] or ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return "\0"


def read_text(path: Path) -> str:
    """Give the text of a file, unpacked and with plain ends of lines."""
    data = _bytes(path)
    if data.startswith(_WORKBOOKS):
        raise InputError("It is a workbook or an archive. Save the table as CSV, or unpack it.")
    text = _decoded(data).rstrip("\0")
    if "\0" in text or (data.strip(b"\0") and not text and len(data) > 4):
        raise InputError("It is not text. Give CSV, TSV, Matrix Market, PRISM's .tra or SBML.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if text.count("\n") > MOST_LINES:
        raise too_large("lines", MOST_LINES)
    if not text or text.isspace():
        raise InputError("It is empty. Give a file that holds a model.")
    return text
