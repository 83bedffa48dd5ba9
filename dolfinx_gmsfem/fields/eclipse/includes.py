"""The lines of a deck in reading order, with each INCLUDE replaced by its file."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

from dolfinx_gmsfem.fields.eclipse.binary import HEAD_BYTES, is_eclipse_output
from dolfinx_gmsfem.fields.eclipse.entries import Entry
from dolfinx_gmsfem.fields.eclipse.syntax import Line, read_lines, unquoted
from dolfinx_gmsfem.fields.foreign import foreign_kind
from dolfinx_gmsfem.fields.text.decoding import BinaryData, pieces

# An unquoted name may hold slashes, so only one at its end closes the record.
_NAME = r"""\s*(?:'([^']*)'|"([^"]*)"|([^\s'"]+?)(?=/?(?:\s|$)))"""
# IMPORT and GDFILE may go on to say whether the file is formatted, which its content shows too.
_FORMAT = r"""(?:\s+['"]?(?i:F|U|(?:UN)?FORMAT(?:TED)?|1\*) *['"]?)?"""
_END = r"\s*(/|--|$)"
_RECORDS = {
    "INCLUDE": re.compile(_NAME + _END),
    "IMPORT": re.compile(_NAME + _FORMAT + _END),
    "GDFILE": re.compile(_NAME + _FORMAT + _END),
}
# The mesh needs nothing from these sections.
_OPTIONAL_SECTIONS = ("PROPS", "REGIONS", "SOLUTION")


class Includes:
    """Follows the keywords INCLUDE, IMPORT and GDFILE of one deck.

    Attributes:
        root: The file of the deck.
        missing: A message for each file of a later section that was not found.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self.missing: list[str] = []
        self._aliases: dict[str, str] = {}
        self._section = ""

    def notice(self, entry: Entry) -> None:
        """Take note of a keyword's section, and of the folders that PATHS names."""
        self._section = entry.section
        for record in entry.records if entry.name == "PATHS" else []:
            alias, *folder = (token for line in record for token in line.tokens)
            self._aliases[unquoted(alias).upper()] = unquoted(" ".join(folder))

    def lines(self) -> Iterator[Line]:
        """Yield the lines of the deck. A binary file comes as one line with its `binary_file`."""
        return self._lines_of([self.root])

    def _lines_of(self, chain: list[Path]) -> Iterator[Line]:
        """Yield the lines of the last in a chain of files, each of which includes the next."""
        lines = _file_lines(chain[-1])
        slash_is_due = False
        for line in lines:
            closes_record = slash_is_due and not line.tokens
            slash_is_due = False
            word = line.word
            if word == "ENDINC":
                return
            if word in _RECORDS and not line.binary_file:
                name, slash_is_due = _file_name(line, lines)
                path = self._find(name, line)
                if path is None:
                    continue
                if word != "INCLUDE":
                    yield line._replace(tokens=[word], slashes=0, binary_file=path)
                elif any(path.samefile(parent) for parent in chain):
                    raise ValueError(f"{line.place}: {name!r} includes itself")
                else:
                    yield from self._lines_of([*chain, path])
            elif not closes_record:
                yield line

    def _find(self, name: str, keyword: Line) -> Path | None:
        """Return the file that a keyword names, or None if it is missing and not needed.

        It is sought beside the deck, as Eclipse does, and then beside the including file.
        """
        spelled = re.sub(r"\$([\w-]+)", lambda m: self._aliases.get(m[1].upper(), m[0]), name)
        suffixes = ("", ".EGRID", ".FEGRID") if keyword.word == "GDFILE" else ("",)
        for folder in (self.root.parent, (keyword.path or self.root).parent):
            for suffix in suffixes:
                found = _matches(folder, Path(spelled.replace("\\", "/") + suffix))
                if len(found) > 1:
                    raise ValueError(f"{keyword.place}: {name!r} may mean {found[0]} or {found[1]}")
                if found:
                    return found[0]
        purpose = "for GDFILE" if keyword.word == "GDFILE" else f"to {keyword.word}"
        message = f"{keyword.place}: found no file {name!r} {purpose} from {self.root.parent}"
        if self._section not in _OPTIONAL_SECTIONS:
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
            children = (child for path in folders for child in path.iterdir())
            paths = [child for child in children if child.name.lower() == part.lower()]
    return sorted(path for path in paths if path.is_file())


def _file_name(keyword: Line, lines: Iterator[Line]) -> tuple[str, bool]:
    """Return the name after INCLUDE, IMPORT or GDFILE, and whether its slash is still to come."""
    rest = keyword.text.lstrip()[len(keyword.word) :]
    if len(keyword.tokens) == 1 and not keyword.slashes:
        rest = next((line.text for line in lines), "")
    match = _RECORDS[keyword.word].match(rest)
    name = (match[1] or match[2] or match[3] or "").strip() if match else ""
    if not match or name in ("", "/"):
        raise ValueError(f"{keyword.place}: {keyword.word} needs one file name in quotes, and a /")
    return name, match[4] != "/"


def _file_lines(path: Path) -> Iterator[Line]:
    """Return the lines of one file. Those of a binary Eclipse file are one IMPORT of it."""
    data = path.read_bytes()
    head = data[:HEAD_BYTES]
    if is_eclipse_output(head):
        return iter([Line(path, 0, "", ["IMPORT"], binary_file=path)])
    if kind := foreign_kind(head):
        raise ValueError(f"{path}: this is {kind}, and no Eclipse deck or grid")
    try:
        return read_lines(list(pieces(io.BytesIO(data))), path)
    except BinaryData as error:
        raise ValueError(
            f"{path}: line {error.line}: found binary data, but this is no EGRID or binary GRDECL"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
