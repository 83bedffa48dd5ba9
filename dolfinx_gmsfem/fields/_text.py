"""Bytes to text, as editors and spreadsheets save it."""

import codecs
from typing import NamedTuple

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    """The items on one line of a file, with the line's number for messages."""

    line: int
    cells: list[str]


def decode(data: bytes) -> str:
    """Return a file's text, with plain line ends and no byte-order marks."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the file is cut short or damaged: {error}") from None
        # Numbers are the same in every code page, so a wrong guess garbles only the titles.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for separator in "\x85\u2028\u2029":
        text = text.replace(separator, "\n")
    if "\0" in text:
        raise ValueError(
            f"line {line_at(text, text.index('\0'))}: found binary data, "
            "but this is no .npy, .npz or .mat file"
        )
    # DOS ends a file with Ctrl-Z, and word processors have a minus sign of their own.
    return text.replace("\ufeff", "").removesuffix("\x1a").replace("\N{MINUS SIGN}", "-")


def line_at(text: str, position: int) -> int:
    """Return the number of the line that holds a position in a text."""
    return text.count("\n", 0, position) + 1


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by its zero bytes."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for encoding, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[start::2].count(0) > len(head) / 4 > 2 * head[1 - start :: 2].count(0):
            return encoding
    return None
