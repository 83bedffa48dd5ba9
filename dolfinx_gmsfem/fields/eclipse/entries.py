"""The grammar of Eclipse files: lines grouped into keywords and their records.

This is the one parser behind both `fields.read` and `fields.read_deck`.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords
from dolfinx_gmsfem.fields.eclipse.syntax import (
    Line,
    check_one_record,
    is_name,
    is_numeric,
    is_prose,
)

#: The lines from the start of a record to its closing slash.
type Record = list[Line]

_KNOWN = {*keywords.ONE_RECORD, *keywords.LISTS, *keywords.FLAGS}
# People tune these, and leave the old record behind the slash of the new one.
_OLD_VALUES_FOLLOW = ("MINPV", "MINPORV", "PINCH")
_ONLY_IN_GRID = {*keywords.ARRAYS, *keywords.GEOMETRY, *keywords.EDITS, "IMPORT", "GDFILE"}


@dataclass
class Entry:
    """One occurrence of a keyword, with its data.

    Attributes:
        name: The keyword in capitals.
        section: The section that it stands in, or an empty string in a file without sections.
        line: The line of the keyword.
        records: The records. A keyword that takes one record has one, which may be empty.
        stray: Data that follow when a known keyword has all that it takes.
        unclosed: If the data of an unknown keyword lack their closing slash, a message saying so.
        values: The numbers of an array from a binary file, which has no records.
    """

    name: str
    section: str
    line: Line
    records: list[Record] = field(default_factory=list)
    stray: list[Record] = field(default_factory=list)
    unclosed: str | None = None
    values: np.ndarray | None = None

    @property
    def place(self) -> str:
        """The file and the line of the keyword, for the start of a message."""
        return self.line.place

    @property
    def describes_grid(self) -> bool:
        """Whether the keyword stands in GRID or EDIT, or in a file without sections."""
        return self.section in ("", "GRID", "EDIT")

    def check_stray(self) -> None:
        """Refuse data after this keyword that belong to no keyword, and may have been meant."""
        has_records = self.name in keywords.ONE_RECORD or self.name in keywords.EDITS
        has_records &= self.name not in keywords.WITH_WORDS
        if self.stray and (has_records or self.line.binary_file):
            line = self.stray[0][0]
            token = line.tokens[0][:40]
            raise ValueError(f"{line.place}: found {token!r} after the closing / of {self.name}")
        if not self.describes_grid:
            return
        for record in self.stray if self.name in _KNOWN else self.records:
            line = record[0]
            misspelt = line.word[0].isalpha() and not is_name(line.word)
            if self.name in keywords.FLAGS or (misspelt and line.number != self.line.number):
                token = line.tokens[0][:40]
                raise ValueError(f"{line.place}: found {token!r} where a keyword should be")


class _Lookahead:
    """An iterator over lines that can take lines back."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self._lines = iter(lines)
        self._returned: deque[Line] = deque()

    def __iter__(self) -> Iterator[Line]:
        return self

    def __next__(self) -> Line:
        return self._returned.popleft() if self._returned else next(self._lines)

    def put_back(self, lines: list[Line]) -> None:
        """Make these lines the next ones, in their order."""
        self._returned.extendleft(reversed(lines))


def read_entries(source: Iterable[Line]) -> Iterator[Entry]:
    """Yield the keywords up to END, SUMMARY or SCHEDULE. A local grid comes without its data."""
    lines = _Lookahead(source)
    section = ""
    at_start = True
    for line in lines:
        name = line.word
        if at_start and _is_title(line):
            continue
        if not is_name(name):
            raise ValueError(f"{line.place}: found a / before any keyword")
        if name in ("END", "ENDINC", "SUMMARY", "SCHEDULE"):
            if not _is_sentence(line):
                return
        elif name in keywords.SECTIONS:
            section = name
        elif section == "RUNSPEC" and name in _ONLY_IN_GRID:
            section = "GRID"

        entry = Entry(name, section, line)
        if name in keywords.LOCAL_GRIDS:
            if not any(inner.word == "ENDFIN" for inner in lines):
                raise ValueError(f"{line.place}: {name} has no ENDFIN")
        elif name in keywords.ONE_RECORD or name in keywords.LISTS:
            _read_records(entry, lines)
        elif name not in _KNOWN and not line.binary_file:
            _read_unknown(entry, lines)
        if at_start and entry.unclosed and entry.records[0][-1].number == line.number:
            continue  # A title such as "Layer 1".
        at_start = False
        # The consumer acts on a section or on PATHS before the next line is read, since that line
        # may be an INCLUDE. So `stray` is complete only when the next entry is yielded.
        yield entry
        entry.stray = _read_until_keyword(lines)[0]


def _is_title(line: Line) -> bool:
    """Tell whether a line above the first keyword is text to pass over."""
    if not is_name(line.word):
        return not (line.slashes and line.tokens)
    return _is_sentence(line) or line.tokens == ["Summary"]


def _is_sentence(line: Line) -> bool:
    """Tell "Grid of the model" from a keyword with a comment, such as "GRID section"."""
    is_keyword = line.slashes or line.tokens[0] in _KNOWN or line.tokens[0] == "END"
    return is_prose(line.tokens) and not is_keyword


def _data_beside(keyword: Line, takes_words: bool) -> list[Line]:
    """Return the data on a keyword's own line as a list of one line, or else an empty list.

    Eclipse takes the rest of that line for a comment, but people also put data there.
    """
    rest = keyword.tokens[1:]
    if keyword.slashes:
        has_data = takes_words or not rest or is_numeric(rest[0])
    else:
        has_data = bool(rest) and is_numeric(rest[0]) and not is_prose(keyword.tokens)
    return [keyword._replace(tokens=rest)] if has_data else []


def _read_records(entry: Entry, lines: _Lookahead) -> None:
    """Read a known keyword's records up to its closing slash, which in a list stands alone."""
    is_list = entry.name in keywords.LISTS
    takes_words = is_list or entry.name in keywords.WITH_WORDS or entry.name == "PINCH"
    lines.put_back(_data_beside(entry.line, takes_words))
    record: Record = []
    for line in lines:
        word = line.word
        if is_name(word) and len(word) > 1 and word not in ("NAN", "INF"):
            alone = is_list and not record and len(line.tokens) == 1 and not line.slashes
            if not takes_words or (alone and (word in keywords.LISTS or word in keywords.SECTIONS)):
                raise ValueError(_missing_slash(entry, line))
        if line.tokens:
            record.append(line)
        if line.slashes:
            if entry.name not in _OLD_VALUES_FOLLOW:
                check_one_record(line)
            if record or not is_list:
                entry.records.append(record)
            if not (is_list and record) or line.slashes == 2:
                return
            record = []
    raise ValueError(_missing_slash(entry, None))


def _read_unknown(entry: Entry, lines: _Lookahead) -> None:
    """Read what seems to be the data of a keyword whose layout is not known."""
    beside = _data_beside(entry.line, takes_words=True)
    if not beside:
        # Lines that each end in a slash, and then a lone slash, are a list, even if they start
        # with names.
        ahead: list[Line] = []
        for line in lines:
            ahead.append(line)
            if not (line.slashes and line.tokens) or line.word in keywords.SETTINGS:
                break
        if ahead and not ahead[-1].tokens:
            entry.records = [[line] for line in ahead[:-1]]
            return
        lines.put_back(ahead)
    elif beside[0].slashes:
        entry.records = [beside] if beside[0].tokens else []
        return
    lines.put_back(beside)
    entry.records, is_open = _read_until_keyword(lines)
    if is_open:
        following = next(lines, None)
        lines.put_back([following] if following else [])
        entry.unclosed = _missing_slash(entry, following)


def _read_until_keyword(lines: _Lookahead) -> tuple[list[Record], bool]:
    """Return the records before the next keyword, and whether the last one lacks its slash."""
    records: list[Record] = []
    is_open = False
    for line in lines:
        if is_name(line.word):
            lines.put_back([line])
            break
        if line.tokens:
            if not is_open:
                records.append([])
            records[-1].append(line)
        is_open = not line.slashes
    return records, is_open


def _missing_slash(entry: Entry, found: Line | None) -> str:
    """Return the message for data that end at the line ``found``, or at the end of the file."""
    if found is None:
        return f"{entry.place}: {entry.name} has no closing /"
    return (
        f"{found.place}: found {found.tokens[0][:40]!r} in the data of {entry.name}; "
        "it is not a number, or a closing / is missing"
    )
