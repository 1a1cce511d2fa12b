"""Decode text files as editors and spreadsheets save them, and write numbers for people."""

import codecs
import math
from pathlib import Path

from msbtm.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, legacy_ok: bool = False) -> str:
    """The file's text with plain newlines.

    `legacy_ok` accepts an unknown 8-bit code page, for callers that use only the ASCII characters.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding or not legacy_ok:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: this is not Unicode text. Save it as UTF-8.") from None
        text = raw.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def with_error(value: float, error: float | None) -> str:
    """The text "value ± error", with the error to two digits and the value to the same decimal place."""
    if not error:
        return f"{value:.6g}"
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    value_text = f"{value if abs(value) >= error / 100 else 0:#.{min(digits, 16)}g}"
    return value_text.rstrip(".") + f" ± {error:#.2g}".rstrip(".")
