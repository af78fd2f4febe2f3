"""Bytes from a file, and text from bytes."""

import codecs
import os
import stat
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "big5",
    "cp1253",
    "cp1254",
    "mac_roman",
    "cp850",
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            facts = os.fstat(file.fileno())
            too_large = stat.S_ISREG(facts.st_mode) and facts.st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}; check the path") from None
    if too_large or len(data) > limit:
        raise InputError(
            f"it is above the limit of {limit >> 20} MiB; keep only the rows and columns that you need"
        )
    return data


def fold(name: object) -> str:
    """A name without the differences that people do not mean: case, stray spaces, underscores."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def marked_encoding(data: bytes) -> str | None:
    """The Unicode encoding that the bytes show by a mark, by their zeros, or by being valid UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """Text with Unix line ends. A legacy code page changes only names, so it is one in which `names` appear."""
    encoding = encoding or marked_encoding(data) or _code_page(data, names)
    try:
        text = data.decode(encoding)
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"it cannot be read as {encoding} ({error}); save it as UTF-8") from None
    if "\0" in text[:10_000]:
        raise InputError("it is not text; save it as CSV, TOML or xlsx")
    return (
        text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def _code_page(data: bytes, names: Sequence[str]) -> str:
    for page in _CODE_PAGES:
        try:
            data.decode(page)
        except UnicodeError:
            continue
        start = fold(data[: 2**20].decode(page, "ignore"))
        if all(fold(name) in start for name in names if not name.isascii()):
            return page
    from charset_normalizer import from_bytes

    guess = from_bytes(data[: 2**16]).best()
    return guess.encoding if guess else "latin-1"
