"""The lines of a deck in reading order, with each INCLUDE replaced by its file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dolfinx_gmsfem.fields.eclipse.syntax import is_banner, split_line
from dolfinx_gmsfem.fields.text.decoding import decode

_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
# An unquoted name may hold slashes, so only one at its end closes the record.
_FILE_NAME = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^\s'"]+?)(?=/?(?:\s|$)))\s*(/|--|$)""")


class Line(NamedTuple):
    """A line that is not blank, split by `split_line`."""

    path: Path
    number: int
    text: str
    tokens: list[str]
    slashes: int

    @property
    def place(self) -> str:
        return f"{self.path}: line {self.number}"

    @property
    def word(self) -> str:
        """The first token, in capitals."""
        return self.tokens[0].upper() if self.tokens else ""


class Includes:
    """Follows the INCLUDE keywords of one deck. Its reader may change the members as it goes."""

    def __init__(self, root: Path) -> None:
        self.root = root
        #: The folders that PATHS has named.
        self.aliases: dict[str, str] = {}
        #: Whether a missing file is an error. If not, its message joins ``missing``.
        self.required = True
        self.missing: list[str] = []

    def lines(self, *chain: Path) -> Iterator[Line]:
        """Yield the lines of the last file in a chain of inclusions; by default, of the deck."""
        chain = chain or (self.root,)
        lines = _file_lines(chain[-1])
        unclosed = False
        for line in lines:
            closes_include, unclosed = unclosed and not line.tokens, False
            if line.word == "ENDINC":
                return
            if line.word == "INCLUDE":
                name, unclosed = _file_name(line, lines)
                if path := self._find(name, line):
                    if any(path.samefile(parent) for parent in chain):
                        raise ValueError(f"{line.place}: {name!r} includes itself")
                    yield from self.lines(*chain, path)
            elif not closes_include:
                yield line

    def _find(self, name: str, line: Line) -> Path | None:
        """Look beside the deck, as Eclipse does, and then beside the including file."""
        spelled = re.sub(r"\$([\w-]+)", lambda m: self.aliases.get(m[1].upper(), m[0]), name)
        relative = Path(spelled.replace("\\", "/"))
        for folder in (self.root.parent, line.path.parent):
            found = _matches(folder, relative)
            if len(found) > 1:
                raise ValueError(f"{line.place}: {name!r} may mean {found[0]} or {found[1]}")
            if found:
                return found[0]
        message = f"{line.place}: found no file {name!r} to INCLUDE from {self.root.parent}"
        if self.required:
            raise ValueError(message)
        self.missing.append(message)
        return None


def _matches(folder: Path, relative: Path) -> list[Path]:
    """Return the file of this name, or else those that Windows would take for it."""
    if (folder / relative).is_file():
        return [folder / relative]
    paths = [folder]
    for part in relative.parts:
        folders = [path for path in paths if path.is_dir()]
        if part in ("..", relative.anchor):
            paths = [path / part for path in folders]
        else:
            paths = [
                p for path in folders for p in path.iterdir() if p.name.lower() == part.lower()
            ]
    return sorted(path for path in paths if path.is_file())


def _file_name(keyword: Line, lines: Iterator[Line]) -> tuple[str, bool]:
    """Return the name after an INCLUDE, and whether its slash is still to come."""
    rest = keyword.text.lstrip()[len("INCLUDE") :]
    if len(keyword.tokens) == 1 and not keyword.slashes:
        rest = next((line.text for line in lines), "")
    match = _FILE_NAME.match(rest)
    name = (match[1] or match[2] or match[3] or "").strip() if match else ""
    if not match or name in ("", "/"):
        raise ValueError(f"{keyword.place}: INCLUDE needs one file name in quotes, and a /")
    return name, match[4] != "/"


def _file_lines(path: Path) -> Iterator[Line]:
    """Yield the lines of one file, without its title and what SKIP leaves out."""
    try:
        text = decode(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    title_line = skip_line = 0
    for number, content in enumerate(text.split("\n"), 1):
        content = content if content.isascii() else content.translate(_QUOTES)
        line = Line(path, number, content, *split_line(content))
        if not line.slashes and all(map(is_banner, line.tokens)):
            continue
        # A title may be blank, and then the next keyword follows further down.
        is_title = title_line and (number == title_line or len(line.tokens) > 1)
        title_line, word = 0, line.word
        if is_title:
            continue
        if skip_line or word in ("SKIP", "SKIP100", "ENDSKIP"):
            skip_line = 0 if word == "ENDSKIP" else skip_line or number
        elif word == "TITLE":
            title_line = number + 1 if len(line.tokens) == 1 else 0
        elif word != "SKIP300":  # That hides lines from the compositional simulator only.
            yield line
    if skip_line:
        raise ValueError(f"{path}: line {skip_line}: SKIP has no ENDSKIP in its file")
