"""The syntax of Eclipse files: keywords, records that end in a slash, and repeat counts."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dolfinx_gmsfem.fields.text.decoding import Row

MAX_VALUES = 100_000_000
USE_DECK = "read a whole deck with fields.read_deck"

#: Keywords that edit arrays, and which item of each record names the array that changes.
EDITS = {
    **dict.fromkeys(["COPY", "COPYREG"], 1),
    **dict.fromkeys(["MULTIPLY", "ADD", "EQUALS", "MINVALUE", "MAXVALUE", "OPERATE"], 0),
    **dict.fromkeys(["OPERATER", "ADDREG", "EQUALREG", "MULTIREG", "COPYBOX"], 0),
}
#: These take any number of records, and then an empty one.
LISTS = {*EDITS, "FAULTS", "MULTFLT", "THPRESFT"}
# These bring in data from elsewhere, or change what the data in the file refer to.
_REFUSED = {"INCLUDE", "IMPORT", "CARFIN", "RADFIN", "REFINE", "SKIP", "SKIP100", "SKIP300"}

#: The record of these lists keywords to report on.
REPORTS = {"RPTGRID", "RPTGRIDL", "RPTINIT", "RPTPROPS", "RPTREGS", "RPTSOL", "RPTRST", "RPTSCHED"}
SECTIONS = {"RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}
# These have no data, so what follows them is never their record.
_FLAGS = {*SECTIONS, "ECHO", "NOECHO", "ENDBOX"}

_KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
_NUMERIC = re.compile(r"[+-]?\.?\d")
_TOKEN = re.compile(r"'[^']*'|\"[^\"]*\"|--.*|/|(?:(?!--)[^\s/])+")
_TERMINATOR = re.compile(
    r"^(?:(?!--|[#%!]).)*?(?<![^\s\d.*'])(?<![A-Za-z]\d)/[ \t]*(?:--.*)?$|^[ \t]*/ ", re.MULTILINE
)
_GRID_KEYWORD = re.compile(r"^[ \t]*(PERM[XYZ]|SPECGRID|DIMENS)[ \t]*(--.*)?$", re.M | re.I)

type Record = list[Row]


class Keyword(NamedTuple):
    """A keyword in capitals, its line and its records."""

    name: str
    line: int
    records: list[Record]


def is_deck(text: str, suffix: str) -> bool:
    """Tell Eclipse keywords from a table."""
    if suffix == ".grdecl" or ("/" in text and _TERMINATOR.search(text)):
        return True
    # A file that was cut short before its first slash must not pass for a table.
    return suffix not in (".csv", ".tsv") and _GRID_KEYWORD.search(text, 0, 100_000) is not None


def parse_deck(text: str) -> list[Keyword]:
    """Split an Eclipse file into keywords and their records."""
    deck: list[Keyword] = []
    record: Record = []
    in_list = in_report = False
    for line, tokens, closed in _lines(text):
        if tokens and is_name(tokens[0]) and not in_report:
            name = tokens[0].upper()
            if name in _REFUSED:
                raise ValueError(
                    f"line {line}: {name} is not supported, and may change the values; {USE_DECK}"
                )
            if len(deck) == len(record) == 1 and _is_numbered_title(deck[0], record[0]):
                deck, record = [], []
            if (in_list and name in EDITS) or (record and not in_list and len(name) > 1):
                raise ValueError(
                    f"line {line}: found {tokens[0]!r} in the data of {deck[-1].name}; "
                    "it is not a number, or a closing / is missing"
                )
            if not record and not in_list:
                if name in ("END", "ENDINC"):
                    break
                if not closed and name not in LISTS and not deck and is_prose(tokens):
                    continue
                deck.append(Keyword(name, line, []))
                in_list, tokens = name in LISTS, tokens[1:]
                if name in _FLAGS or (tokens and not closed and is_banner(tokens[0])):
                    tokens = []
                in_report = name in REPORTS
        if not deck:
            if closed:
                raise ValueError(f"line {line}: found a / before any keyword")
            continue
        if tokens:
            record.append(Row(line, tokens))
        if closed:
            if record and not in_report:
                deck[-1].records.append(record)
            elif not (in_list or in_report):
                _gather_list(deck)
            in_list, in_report, record = in_list and bool(record), False, []
    if record or in_list or in_report:
        raise ValueError(f"line {deck[-1].line}: {deck[-1].name} has no closing /")
    return deck


def _gather_list(deck: list[Keyword]) -> None:
    """At an empty record, give an unknown keyword the records that had passed for keywords."""
    start = len(deck)
    for name, line, records in reversed(deck):
        if name in LISTS or len(records) != 1 or records[0][0].line != line:
            break
        start -= 1
    if (
        start
        and not deck[start - 1].records
        and deck[start - 1].name not in _FLAGS | LISTS | REPORTS
    ):
        for name, line, records in deck[start:]:
            deck[start - 1].records.append([Row(line, [name]), *records[0]])
        del deck[start:]


def is_name(token: str) -> bool:
    """Tell whether a token can be the name of a keyword."""
    return _KEYWORD.fullmatch(token) is not None


def is_banner(token: str) -> bool:
    """Tell whether a token is a rule such as ``=====``, which decks draw beside keywords."""
    return not token.strip("=*_~+#<>") and len(token) > 1


def is_numeric(token: str) -> bool:
    """Tell whether a token starts as a number or a repeat count does."""
    return _NUMERIC.match(token) is not None


def split_repeat(token: str, line: int) -> tuple[int, str]:
    """Split ``n*value`` into the count and the value, which is empty for a default."""
    count, star, value = token.partition("*")
    if not star:
        return 1, token
    if not re.fullmatch(r"0*[1-9][0-9]*|", count):
        raise ValueError(f"line {line}: {token[:40]!r} has no positive whole repeat count")
    if float(count or 1) > MAX_VALUES:
        raise ValueError(
            f"line {line}: the repeat count in {token[:40]!r} is beyond the limit of {MAX_VALUES:,}"
        )
    return int(float(count or 1)), value


def items(record: Record, count: int) -> list[str]:
    """Return the ``count`` items of a short record, unquoted, with defaults as empty strings."""
    found: list[str] = []
    for line, tokens in record:
        for token in tokens:
            repeat, value = split_repeat(token, line)
            if len(found) + repeat > count:
                raise ValueError(f"line {line}: over {count} items in a record; is a / missing?")
            found += [unquoted(value)] * repeat
    return found + [""] * (count - len(found))


def unquoted(token: str) -> str:
    """Return a name in capitals, without its quotes."""
    return token.strip("'\"\u2018\u2019\u201c\u201d ").upper()


def is_prose(tokens: list[str]) -> bool:
    """Tell a title above the first keyword from a keyword with data on its line."""
    return any(len(token) > 1 and token[0].isalpha() for token in tokens[1:])


def _is_numbered_title(first: Keyword, data: Row) -> bool:
    """Tell whether what passed for the first keyword and its data is a title like "Layer 1"."""
    known = first.name in LISTS | REPORTS | {"BOX"} or _GRID_KEYWORD.match(first.name)
    return not known and not first.records and data.line == first.line


def split_line(line: str) -> tuple[list[str], int]:
    """Return the tokens of a line up to its slash, and how many slashes end them: 0, 1 or 2."""
    special = "/" in line or "--" in line or "'" in line or '"' in line
    tokens = _TOKEN.findall(line) if special else line.split()
    if tokens and tokens[-1].startswith("--"):
        tokens.pop()
    if not tokens or tokens[0].startswith("#"):
        return [], 0
    if not special or "/" not in tokens:
        return tokens, 0
    end = tokens.index("/")
    return tokens[:end], 2 if end and tokens[end:] == ["/", "/"] else 1


def check_one_record(line: str) -> None:
    """Refuse a second record on a line: Eclipse ignores what follows a slash."""
    tokens = _TOKEN.findall(line.split("--")[0])
    if "/" in tokens[:-2] and line.split("--")[0].split()[-1] == "/":
        raise ValueError("found a second / on the line; give each its own")


def _lines(text: str) -> Iterator[tuple[int, list[str], bool]]:
    """Yield the number and tokens of each line, and whether a slash ends them."""
    is_title = False
    for number, line in enumerate(text.split("\n"), 1):
        tokens, slashes = split_line(line)
        if not slashes and all(map(is_banner, tokens)):
            continue
        if is_title or (tokens and tokens[0].upper() == "TITLE"):
            is_title = not is_title and len(tokens) == 1
            continue
        if slashes:
            try:
                check_one_record(line)
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
        yield number, tokens, slashes > 0
        if slashes == 2:
            yield number, [], True
