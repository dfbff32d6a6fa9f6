"""A file's bytes: unzipped, and for text, as UTF-8 with plain line ends."""

import codecs
import gzip
import os
import stat
import sys
import zlib
from contextlib import nullcontext
from typing import IO

from mmcore.io.limits import LONGEST_LINE, require_room

_BINARY = (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: str) -> bytes:
    """Read a file, or standard input for "-". Its start must show that the whole will fit."""
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        size = _size(file)
        zipped = file.peek(2)[:2] == b"\x1f\x8b"  # type: ignore[union-attr]
        stream = gzip.GzipFile(fileobj=file) if zipped else file
        try:
            parts = [stream.read(2**22)]
            is_text = not parts[0].startswith(_BINARY)
            cells = is_text * sum(map(parts[0].count, b",;\t|\n")) / max(len(parts[0]), 1)
            if size and not zipped and (not is_text or b"\n" in parts[0]):
                require_room(size, size * cells)
                file.seek(-len(parts[0]), os.SEEK_CUR)
                return file.read()
            while part := stream.read(LONGEST_LINE):
                if (
                    is_text
                    and len(part) == LONGEST_LINE
                    and b"\n" not in part
                    and b"\r" not in part
                ):
                    raise ValueError(f"it has a line past the limit of {LONGEST_LINE >> 20} MiB")
                parts.append(part)
                # Where the file's size is known, what has been read so far foretells the rest.
                whole = sum(map(len, parts)) * (size / file.tell() if size else 1)
                require_room(whole, whole * cells)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"its gzip data is truncated or damaged ({error})") from None
        return b"".join(parts)


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return text as UTF-8 with no byte-order mark, and with each line ended by a line feed."""
    if encoding is None and (encoding := _guess_encoding(data)):
        notes.append(f"encoding {encoding}")
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known encoding") from None
        except UnicodeError as error:
            raise ValueError(f"it is not {encoding} text ({error}); pass --encoding") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if b"\0" in data:
        raise ValueError("it is not text, Excel or Parquet: it holds zero bytes")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _size(file: IO[bytes]) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _guess_encoding(data: bytes) -> str | None:
    """Return the encoding, or None for UTF-8."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if 4 * abs(even - odd) > len(data[:400]):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.isascii() or b"\0" in data or data.decode()
    except UnicodeDecodeError:
        return "windows-1252"
    return None
