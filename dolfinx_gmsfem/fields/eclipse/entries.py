"""The lines of a deck, grouped by keyword, so that opm gets only those that matter here."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dolfinx_gmsfem.fields.eclipse import keywords as known
from dolfinx_gmsfem.fields.eclipse.includes import Includes, Line
from dolfinx_gmsfem.fields.eclipse.syntax import (
    EDITS,
    LISTS,
    SECTIONS,
    check_one_record,
    is_name,
    is_numeric,
    is_prose,
    unquoted,
)

_ONE_RECORD = {*known.ARRAYS, *known.GEOMETRY, *known.SETTINGS}
_MANY_RECORDS = {*LISTS, "PATHS"}
_NO_DATA = {*SECTIONS, "ENDBOX", "ENDFIN", "ECHO", "NOECHO", "INIT", "NEWTRAN", "OLDTRAN"}
_AFTER_GRID = ("PROPS", "REGIONS", "SOLUTION")


@dataclass
class Entry:
    """A keyword, the section it stands in, and its records as lines of text without comments."""

    name: str
    section: str
    place: str
    records: list[list[str]] = field(default_factory=list)

    @property
    def describes_grid(self) -> bool:
        """Whether it stands in GRID or EDIT, or in a file that has no sections."""
        return self.section in ("", "GRID", "EDIT")

    def items(self, record: int = 0) -> list[str]:
        """The tokens of a short record, in capitals and unquoted."""
        tokens = " ".join(self.records[record]).replace(",", " ").split()
        return [item for item in map(unquoted, tokens) if item]


def expanded(items: list[str], count: int) -> list[str]:
    """Return the first items of a record, with ``n*value`` written out and defaults empty."""
    found: list[str] = []
    for item in items:
        repeat, star, value = item.partition("*")
        if star and (repeat.isdecimal() or not repeat):
            found += [value] * min(int(repeat[:18] or 1), count)
        else:
            found.append(item)
    return (found + [""] * count)[:count]


def read_entries(includes: Includes) -> list[Entry]:
    """Return the keywords up to SUMMARY or SCHEDULE. Unknown ones come without their data."""
    entries: list[Entry] = []
    section = ""
    lines = includes.lines()
    for line in lines:
        name = line.word
        if not is_name(name):
            _check_stray(line, entries[-1] if entries else None)
            continue
        if not entries and _is_sentence(line):
            continue
        if name in ("END", "SUMMARY", "SCHEDULE") and not _is_sentence(line):
            break
        if name in known.REFUSED:
            raise ValueError(f"{line.place}: {name} is not supported: {known.REFUSED[name]}")
        if name in SECTIONS and name not in ("SUMMARY", "SCHEDULE"):
            section, includes.required = name, name not in _AFTER_GRID
        elif section == "RUNSPEC" and name in (*known.ARRAYS, *known.GEOMETRY, *EDITS):
            section = "GRID"
        entries.append(entry := Entry(name, section, line.place))
        if name in known.LOCAL_GRIDS:
            if not any(inner.word == "ENDFIN" for inner in lines):
                raise ValueError(f"{line.place}: {name} has no ENDFIN")
        elif name in _ONE_RECORD or name in _MANY_RECORDS or name in known.WORDY:
            _read_records(entry, line, lines)
        if name == "PATHS":
            for record in entry.records:
                alias, _, folder = " ".join(record).partition(" ")
                includes.aliases[unquoted(alias)] = folder.strip("'\" ")
    return entries


def _is_sentence(line: Line) -> bool:
    """Tell "Grid of the model" from a keyword with a comment, such as "GRID section"."""
    is_keyword = line.slashes or line.tokens[0] in ("END", *SECTIONS, *_ONE_RECORD, *EDITS)
    return is_prose(line.tokens) and not is_keyword


def _check_stray(line: Line, previous: Entry | None) -> None:
    """Refuse data that belong to no keyword. A stray slash does no harm."""
    if not line.tokens or previous is None:
        return
    if previous.name in _ONE_RECORD or previous.name in EDITS:
        cause = f"after the closing / of {previous.name}"
    elif previous.describes_grid and (previous.name in _NO_DATA or line.word[0].isalpha()):
        cause = "where a keyword should be"
    else:
        return
    raise ValueError(f"{line.place}: found {line.tokens[0][:40]!r} {cause}")


def _read_records(entry: Entry, first: Line, lines: Iterator[Line]) -> None:
    """Read to the closing slash, which in a list is that of an empty record."""
    record: list[str] = []
    is_list = entry.name in _MANY_RECORDS
    takes_words = is_list or entry.name in known.WORDY
    # Eclipse takes the rest of a keyword's line for a comment, but people also put data there.
    rest = first.tokens[1:]
    numeric = rest and is_numeric(rest[0]) and (first.slashes or not is_prose(first.tokens))
    has_data = numeric or (first.slashes and (takes_words or not rest))
    line = first._replace(tokens=rest) if has_data else next(lines, None)
    while line is not None:
        word = line.word
        if is_name(word) and len(word) > 1:
            ends_list = not record and len(line.tokens) == 1 and not line.slashes
            if not takes_words or (is_list and ends_list and word in (*EDITS, *SECTIONS)):
                raise ValueError(
                    f"{line.place}: found {line.tokens[0][:40]!r} in the data of {entry.name}; "
                    "it is not a number, or a closing / is missing"
                )
        if line.tokens:
            record.append(" ".join(line.tokens))
        if line.slashes:
            try:
                check_one_record(line.text)
            except ValueError as error:
                raise ValueError(f"{line.place}: {error}") from None
            if record or not is_list:
                entry.records.append(record)
            if not (is_list and record) or line.slashes == 2:
                return
            record = []
        line = next(lines, None)
    raise ValueError(f"{entry.place}: {entry.name} has no closing /")
