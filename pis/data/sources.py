"""Getting a file's bytes, holding it to the limits on what it becomes, and decoding it as text."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from pis.core.errors import PisError

MAX_BYTES = 256 * 2**20
FLOAT_BYTES = 8
STRING_BYTES = 64  # a short Python string, with its place in a list
_PARSING_FACTOR = 4  # parsers make Python objects, which may take this many times the limit
_COLUMN_BYTES = 800
_LINE_BYTES = 400  # a line's string, and the list and record of its words
_EMOJI = re.compile(rb"[\xf0-\xf4][\x80-\xbf]{3}")  # one makes every character of a text take four bytes
_RETURNS = re.compile(r"(?<!\r)\r++(?=\n)")
_BLOCK_LENGTH = 2**16  # characters that are split into lines at one time
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_JUDGED = 400  # to tell UTF-16 that has no mark


def check_size(size: int, path: Path | str) -> None:
    if size > MAX_BYTES:
        raise PisError(
            f"{path} holds {size / 2**20:.0f} MiB; the limit is {MAX_BYTES // 2**20}. Split or thin it."
        )


def check_numbers(count: int, path: Path | str) -> None:
    """A number takes eight bytes in memory, however few it has in the file."""
    if FLOAT_BYTES * count > MAX_BYTES:
        raise PisError(
            f"{path} becomes at least {count:,} numbers, which take {FLOAT_BYTES * count / 2**20:.0f} MiB in "
            f"memory; the limit is {MAX_BYTES // 2**20}. Split or thin it."
        )


def check_parsing(size: int, path: Path | str, way_out: str = "Split it, or save it as CSV.") -> None:
    """`size` estimates the bytes of the Python objects that reading would make."""
    if size > _PARSING_FACTOR * MAX_BYTES:
        raise PisError(
            f"{path} would take about {size / 2**20:.0f} MiB of memory to read; the limit is "
            f"{_PARSING_FACTOR * MAX_BYTES // 2**20}. {way_out}"
        )


def check_width(columns: int, path: Path | str) -> None:
    """Each column has a name, a kind and arrays of its own."""
    check_parsing(
        _COLUMN_BYTES * columns, f"{path}, with {columns:,} columns,", "Save each variable as one column."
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


def decoded(raw: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with every line ending in a line feed."""
    if not raw.isascii() and _EMOJI.search(raw):
        check_parsing(2 * 4 * len(raw), path, "Split it, or remove its emoji.")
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
    if "\r" in text:
        text = _with_line_feeds(text)
    _check_no_nul(text, path)
    return text


def _check_no_nul(text: str, path: Path) -> None:
    """A file of another format has one near its start, and a damaged text may have one anywhere."""
    if "\0" in text:
        line = 1 + text.count("\n", 0, text.index("\0"))
        raise PisError(
            f"{path} is not a table that pis can read: line {line} holds a NUL byte. If the file is text, "
            "correct that line. Otherwise save it as CSV, TSV, xlsx, .npy, .mat, WAV, JSON, GPX or Parquet."
        )


def _with_line_feeds(text: str) -> str:
    """Carriage returns before a line feed are part of it, and any other ends a line."""
    if "\r\r\n" in text:
        blocks = _blocks(text)
        text = "\n".join(_RETURNS.sub("", block + "\n")[:-1] for block in blocks)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _blocks(text: str) -> Iterator[str]:
    """Of whole lines, less the line feeds between the blocks."""
    start = 0
    while (end := text.find("\n", start + _BLOCK_LENGTH)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def lines_of(text: str) -> Iterator[str]:
    for block in _blocks(text):
        yield from block.split("\n")


def decode(raw: bytes, path: Path, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a file whose every word becomes a Python object."""
    text = decoded(raw, path, encoding, notes)
    words = sum(map(text.count, " \t,;|/"))
    check_parsing(STRING_BYTES * words + _LINE_BYTES * text.count("\n"), path, "Split or thin it.")
    return text.split("\n")
