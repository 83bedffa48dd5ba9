"""Bytes to text, as editors and spreadsheets save it."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

#: The advice for a file that may hold numbers without any header.
RAW_BINARY = (
    "If it holds raw numbers, load them with numpy.fromfile(path, dtype).reshape(nz, ny, nx), "
    "and pass the array to fields.on_mesh"
)

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
# A first piece with a larger share of control characters is binary.
_CONTROL_SHARE = 1 / 50
# The characters in a piece. Tables convert the first one cell by cell, so it is short.
_FIRST_PIECE = 2**12
_PIECE = 2**16
# The least number of lines in a piece, whose first and last line are converted cell by cell too.
_PIECE_LINES = 64
# The characters that are searched for signs of a file's format.
_START = 100_000


class Row(NamedTuple):
    """The items on one line of a file, with the line's number for messages."""

    line: int
    cells: list[str]


class BinaryData(ValueError):
    """A file that was taken for text has binary data on ``line``."""

    def __init__(self, line: int) -> None:
        super().__init__(
            f"line {line}: found binary data, but this is no .npy, .npz, .mat or binary Eclipse "
            f"file. {RAW_BINARY}"
        )
        self.line = line


def pieces(stream: BinaryIO) -> Iterator[str]:
    """Yield a file's text in pieces of whole lines, with plain line ends and no byte-order mark."""
    stream.seek(0)
    head = stream.read(4096)
    stream.seek(0)
    wide = _wide_encoding(head)
    errors = "strict" if wide else "surrogateescape"
    file = io.TextIOWrapper(stream, wide or "utf-8", errors, newline="")
    size = _FIRST_PIECE
    line = 1
    try:
        while piece := file.read(size):
            piece = _tidied(piece + file.readline())
            binary = line == 1 and len(_CONTROL.findall(piece)) > _CONTROL_SHARE * len(piece)
            if binary or "\0" in piece:
                line += piece.count("\n", 0, max(piece.find("\0"), 0))
                raise BinaryData(line)
            yield piece
            count = max(piece.count("\n"), 1)
            size = max(_PIECE, _PIECE_LINES * len(piece) // count)
            line += count
    except UnicodeError as error:
        hint = "" if head.startswith(tuple(_BYTE_ORDER_MARKS)) else f". {RAW_BINARY}"
        raise ValueError(f"the file is cut short or damaged: {error}{hint}") from None
    finally:
        if not stream.closed:  # A reader that stops early may close it first.
            file.detach()


def text_start(stream: BinaryIO) -> str:
    """Return the start of a file's text, in whole lines: enough to tell its format."""
    text = ""
    for piece in pieces(stream):
        text += piece
        if len(text) >= _START:
            break
    return text


def _tidied(text: str) -> str:
    """Return a text with plain line ends, and with bytes that are not UTF-8 read as cp1252."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = text.replace("\ufeff", "")
        if re.search("[\udc80-\udcff]", text):
            # Numbers are the same in every code page, so a wrong guess garbles only the titles.
            text = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        for separator in "\x85\u2028\u2029":
            text = text.replace(separator, "\n")
    # DOS ends a file with Ctrl-Z, and word processors have a minus sign of their own.
    return text.removesuffix("\x1a").replace("\N{MINUS SIGN}", "-")


def _wide_encoding(head: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32 if a mark or zero bytes show it, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[start::2].count(0) > len(head) / 4 > 2 * head[1 - start :: 2].count(0):
            return encoding
    return None
