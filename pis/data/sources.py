"""Getting a file's bytes within a limit of size, and decoding them as text."""

import codecs
import re
from pathlib import Path

from pis.core.errors import PisError

MAX_BYTES = 256 * 2**20
FLOAT_BYTES = 8
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_JUDGED = 400  # to tell UTF-16 that has no mark


def check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise PisError(
            f"{path} holds {size / 2**20:.0f} MiB; the limit is {MAX_BYTES // 2**20}. Split or thin it."
        )


def read_bytes(path: Path, key: str = "data.path") -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise PisError(f"{key}={path} is not a file. Give the path of one file.")
        check_size(path.stat().st_size, path)
        return path.read_bytes()
    except FileNotFoundError:
        raise PisError(
            f"{key}={path}: there is no such file. Relative paths start at {Path.cwd()}."
        ) from None
    except OSError as error:
        raise PisError(f"{key}={path} cannot be read: {error.strerror}.") from None


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    head = raw[:_BYTES_JUDGED]
    if head.count(0) <= len(head) / 3:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def opening(raw: bytes) -> str:
    """A file's first characters after any blank space, to tell its format."""
    head = raw[: 4 * _BYTES_JUDGED]
    return head.decode(_evident_encoding(raw) or "utf-8", errors="ignore").lstrip("\ufeff \t\r\n")


def decode(raw: bytes, path: Path, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a text file."""
    encoding = encoding or _evident_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError):
        if encoding:
            raise PisError(
                f"{path} cannot be decoded as {encoding}. Name its encoding in data.encoding."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        notes.append("not UTF-8, so read as Windows-1252 (set data.encoding if names look wrong)")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise PisError(
            f"{path} is not a table that pis can read. Save it as CSV, TSV, xlsx, .npy, .mat, WAV, JSON, GPX or Parquet."
        )
    return re.split(r"\r*\n|\r", text)
