"""The lexical syntax of Eclipse files: tokens, comments, slashes, titles and SKIP.

Most of a large file is plain numbers. Long stretches of them are passed on as blocks of text, so
that NumPy converts them without a Python string for each number.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

_NAME = re.compile(r"[A-Za-z][\w+-]*")
_NUMERIC = re.compile(r"[+-]?\.?\d")
_TOKEN = re.compile(r"'[^']*'|\"[^\"]*\"|--.*|/|(?:(?!--)[^\s/])+")
# Word processors replace straight quotes by these.
_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
_PLAIN_BYTES = b"0123456789 \t\n.,*eEdD+-"
_REST_OF_OTHER_LINE = re.compile(r"(?:[^0-9 \t\n.,*eEdD+-]|--).*\n?")
# A shorter stretch of numbers may be the record of a keyword such as BOX, and is split as usual.
_SHORTEST_BLOCK = 200


class Line(NamedTuple):
    """A line that is not blank, or a block of lines with nothing but plain numbers.

    Attributes:
        path: The file, or None if messages are to leave it out.
        number: The number of the (first) line in the file, from 1.
        text: The text, with any comment.
        tokens: The tokens before the slash and the comment. A block has only its first here.
        slashes: How many slashes end the tokens: 0, 1, or 2 if a record and its list both end.
        is_block: Whether this is a block.
        binary_file: The binary file that this line brings in, as IMPORT and GDFILE do.
    """

    path: Path | None
    number: int
    text: str
    tokens: list[str]
    slashes: int = 0
    is_block: bool = False
    binary_file: Path | None = None

    @property
    def place(self) -> str:
        """The file and the line, for the start of a message."""
        parts = [str(self.path) if self.path else "", f"line {self.number}" if self.number else ""]
        return ": ".join(filter(None, parts))

    @property
    def word(self) -> str:
        """The first token in capitals, or an empty string for a lone slash."""
        return self.tokens[0].upper() if self.tokens else ""

    def single_lines(self) -> list["Line"]:
        """Return the lines of a block with all their tokens, or else only this line."""
        return list(_split_lines(self.text, self.path, self.number)) if self.is_block else [self]


def read_lines(pieces: Iterable[str], path: Path | None) -> Iterator[Line]:
    """Yield the lines of one file, without its TITLE and what SKIP leaves out.

    Args:
        pieces: The text of the file, in pieces of whole lines.
        path: The file, for messages.
    """
    title_number = 0
    skip = None
    for line in _lines_and_blocks(pieces, path):
        # A title may be blank, and then the next keyword follows further down.
        is_title = title_number > 0 and (line.number == title_number or len(line.tokens) > 1)
        title_number = 0
        if is_title:
            continue
        word = line.word
        if word == "ENDSKIP":
            skip = None
        elif skip or word in ("SKIP", "SKIP100"):
            skip = skip or line
        elif word == "TITLE":
            title_number = line.number + 1 if len(line.tokens) == 1 else 0
        elif word != "SKIP300":  # SKIP300 hides lines from the compositional simulator only.
            yield line
    if skip:
        raise ValueError(f"{skip.place}: SKIP has no ENDSKIP in its file")


def _lines_and_blocks(pieces: Iterable[str], path: Path | None) -> Iterator[Line]:
    """Yield each long stretch of plain numbers as a block, and all other lines one by one."""
    number = 1
    for piece in pieces:
        for text, plain in _stretches(piece):
            first = text.split(None, 1)[:1] if plain and len(text) >= _SHORTEST_BLOCK else []
            if first and is_numeric(first[0]):
                start = text.rfind("\n", 0, text.find(first[0])) + 1
                blank_lines = text.count("\n", 0, start)
                yield Line(path, number + blank_lines, text[start:], first, is_block=True)
            else:
                yield from _split_lines(text, path, number)
            number += text.count("\n")


def _stretches(piece: str) -> Iterator[tuple[str, bool]]:
    """Yield a text in stretches of whole lines, each with whether it is plain numbers alone."""
    start = 0
    if not is_plain(piece):
        for match in _REST_OF_OTHER_LINE.finditer(piece):
            line_start = max(start, piece.rfind("\n", start, match.start()) + 1)
            if line_start > start:
                yield piece[start:line_start], True
            yield piece[line_start : match.end()], False
            start = match.end()
    yield piece[start:], True


def _split_lines(text: str, path: Path | None, first_number: int) -> Iterator[Line]:
    """Yield the lines of a text that hold more than a comment or a ruled banner.

    Args:
        text: Whole lines.
        path: The file, for messages.
        first_number: The number of the first of the lines in the file.
    """
    text = text if text.isascii() else text.translate(_QUOTES)
    for number, content in enumerate(text.split("\n"), first_number):
        tokens, slashes = _split_line(content)
        if slashes or not all(map(is_banner, tokens)):
            yield Line(path, number, content, tokens, slashes)


def _split_line(text: str) -> tuple[list[str], int]:
    """Return the tokens of a line up to its slash, and how many slashes end them: 0, 1 or 2."""
    special = "/" in text or "--" in text or "'" in text or '"' in text
    tokens = _TOKEN.findall(text) if special else text.split()
    if tokens and tokens[-1].startswith("--"):
        tokens.pop()
    if not tokens or tokens[0].startswith("#"):
        return [], 0
    if not special or "/" not in tokens:
        return tokens, 0
    end = tokens.index("/")
    return tokens[:end], 2 if end and tokens[end:] == ["/", "/"] else 1


def check_one_record(line: Line) -> None:
    """Refuse a second record on a line, which Eclipse would take for a comment."""
    text = line.text.split("--")[0]
    if "/" in _TOKEN.findall(text)[:-2] and text.split()[-1] == "/":
        raise ValueError(f"{line.place}: found a second / on the line; give each its own")


def is_plain(text: str) -> bool:
    """Tell whether a text has no characters but those of numbers and repeat counts."""
    if not text.isascii() or text.encode().translate(None, _PLAIN_BYTES):
        return False
    return "-" not in text or "--" not in text  # A search for one character is far faster.


def is_name(token: str) -> bool:
    """Tell whether a token can be the name of a keyword."""
    return _NAME.fullmatch(token) is not None


def is_banner(token: str) -> bool:
    """Tell whether a token is a rule such as ``=====``, which decks draw beside keywords."""
    return not token.strip("=*_~+#<>") and len(token) > 1


def is_numeric(token: str) -> bool:
    """Tell whether a token starts as a number or a repeat count does."""
    return _NUMERIC.match(token) is not None


def is_prose(tokens: list[str]) -> bool:
    """Tell whether words follow the first token of a line, as they do in a sentence."""
    return any(len(token) > 1 and token[0].isalpha() for token in tokens[1:])


def unquoted(token: str) -> str:
    """Return a token without its quotes, and without the spaces that pad it inside them."""
    return token.strip("'\" ")
