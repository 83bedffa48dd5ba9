"""A deck's arrays and their edits, rewritten as a small deck for opm to evaluate.

opm edits neither DX, DY, DZ nor TOPS, and drops the cells that ACTNUM or PORO make inactive. So
it gets a grid of unit cubes, and these arrays go by the names of others that it does edit.
"""

import math
import re

from dolfinx_gmsfem.fields.eclipse import keywords as known
from dolfinx_gmsfem.fields.eclipse.entries import Entry, expanded
from dolfinx_gmsfem.fields.eclipse.syntax import EDITS, SECTIONS, is_name
from dolfinx_gmsfem.fields.shapes import Shape

STAND_INS = {
    "DX": "THCONSF",
    "DY": "CSTRESS",
    "DZ": "POELCOEF",
    "TOPS": "DISPERC",
    "PORO": "THERMEXR",
    "ACTNUM": "ISOLNUM",
}
# Takes the edits of arrays that are not read, since their ranges carry over to the next record.
_SCRATCH = "SWATINIT"
_SETTERS = ("EQUALS", "EQUALREG", "COPY", "COPYREG")
_REPEAT = re.compile(r"(?<!\S)(\d*)\*(\S?)")
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=\.\d)(\d*)([+-]\d{2,3})(?!\S)")


class OpmInput:
    """The text for opm, and what was learnt in writing it."""

    def __init__(self, entries: list[Entry], shape: Shape) -> None:
        self.shape = shape
        #: The arrays that the deck sets, and those that it goes on to compute with.
        self.given: set[str] = set()
        self.computed: set[str] = set()
        #: The keywords and arrays that may change the flow, and are left out.
        self.left_out: list[str] = []
        #: The place and the text of each list of `GEOMETRY`, which opm only has to parse.
        self.geometry: dict[str, tuple[str, str]] = {}
        self._options = ""
        self._sections: dict[str, list[tuple[str, str]]] = {s: [] for s in known.ARRAYS.values()}
        self._boxed = False
        # Arrays that the mesh does not need, and that take values from one that is not read.
        self._unknown: set[str] = set()
        for entry in entries:
            try:
                self._add(entry)
            except ValueError as error:
                raise ValueError(f"{entry.place}: {error}") from None
        self.given -= self._unknown

    def pieces(self, actnum: str = "") -> list[tuple[str, str]]:
        """The text, keyword by keyword, each with its place in the user's files."""
        nz, ny, nx = self.shape
        unset = "".join(f"{alias} NAN /\n" for name, alias in STAND_INS.items() if name != "ACTNUM")
        head = (
            f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\n{self._options}GRID\n"
            f"DXV\n{nx}*1 /\nDYV\n{ny}*1 /\nDZV\n{nz}*1 /\nTOPS\n{nx * ny}*0 /\n"
            + (f"ACTNUM\n{actnum} /\n" if actnum else "")
            + f"EQUALS\n{unset}{_SCRATCH} 0 /\n/\n"
        )
        pieces = []
        for section, keywords in self._sections.items():
            pieces += [("", head if section == "GRID" else f"ENDBOX\n{section}\n"), *keywords]
        return pieces

    def _add(self, entry: Entry) -> None:
        name = entry.name
        if name in SECTIONS or name in ("BOX", "ENDBOX"):
            self._boxed = name == "BOX"
            if self._boxed:
                self._check_ranges(name, entry.items())
            text = f"BOX\n{' '.join(entry.items())} /\n" if self._boxed else "ENDBOX\n"
            for keywords in self._sections.values():
                keywords.append((entry.place, text))
        elif name == "GRIDOPTS":  # It says which regions MULTIREG and its kin mean by default.
            self._options = f"GRIDOPTS\n{' '.join(entry.items())} /\n"
        elif name in EDITS:
            self._add_edits(entry)
        elif name in known.GEOMETRY:
            self._add_geometry(entry)
        elif self._is_read(name, entry):
            self._add_array(entry)
        elif entry.describes_grid and name not in (*known.HARMLESS, *known.SETTINGS):
            self.left_out.append(name)

    def _add_geometry(self, entry: Entry) -> None:
        nz, ny, nx = self.shape
        pillars = (nx + 1) * (ny + 1)
        counts = (6 * pillars, 8 * nx * ny * nz, nx, ny, nz, pillars)
        needed = dict(zip(known.GEOMETRY, counts, strict=True))[entry.name]
        text, count, first_default = _numbers(entry)
        if first_default is not None:
            raise ValueError(f"{entry.name} leaves value {first_default + 1} out")
        self._check_count(entry.name, count, needed)
        self.geometry[entry.name] = (entry.place, f"{entry.name}\n{text} /\n")

    def _add_array(self, entry: Entry) -> None:
        name, size, layer = entry.name, math.prod(self.shape), math.prod(self.shape[1:])
        text, count, first_default = _numbers(entry)
        if not self._boxed:
            if name in known.BLOCK_SIZES and 0 < count < size and count % layer == 0:
                text, count = f"{text} {size - count}*", size
            self._check_count(name, count, size)
        elif count > size:
            self._check_count(name, count, size)
        # opm would make these 0. Further down, a default is the value of the top layer.
        if name in known.PERMEABILITIES and name not in self.given and first_default is not None:
            if self._boxed or first_default < layer:
                raise ValueError(f"{name} leaves value {first_default + 1} out")
        self.given.add(name)
        text = f"{STAND_INS.get(name, name)}\n{text} /\n"
        self._sections[known.ARRAYS[name]].append((entry.place, text))

    def _check_count(self, name: str, count: int, needed: int) -> None:
        if count != needed:
            cells = " x ".join(map(str, self.shape[::-1]))
            raise ValueError(f"{name} has {count} values, but a grid of {cells} needs {needed}")

    def _add_edits(self, entry: Entry) -> None:
        records = [self._checked_edit(entry, index) for index in range(len(entry.records))]
        for section, keywords in self._sections.items():
            if any(home == section for home, _ in records):
                lines = (_renamed(entry.name, items, home == section) for home, items in records)
                keywords.append((entry.place, f"{entry.name}\n{''.join(lines)}/\n"))

    def _checked_edit(self, entry: Entry, index: int) -> tuple[str, list[str]]:
        """Return the section of the array that a record changes, if it is read, and its items."""
        edit, items = entry.name, entry.items(index)
        if len(items) < 2 or not all(map(is_name, items[: EDITS[edit] + 1])):
            raise ValueError(f"record {index + 1} of {edit} is incomplete")
        _refuse_commas(edit, " ".join(entry.records[index]))
        if not edit.endswith(("REG", "OPERATER")):
            self._check_ranges(edit, items[1 if edit == "OPERATE" else 2 :])
        target, sources = items[EDITS[edit]], _sources(edit, items)
        if target in known.GEOMETRY:
            raise ValueError(f"{edit} of {target} is not supported; give its final values")
        if not self._is_read(target, entry):
            if entry.describes_grid:
                self.left_out.append(target)
            return "", items
        for source in sources:
            if source not in known.ARRAYS and known.ARRAYS[target] != "GRID":
                self._unknown.add(target)
                return "", items
            if source not in known.ARRAYS:
                raise ValueError(f"{edit} takes {target} from {source}, which is not read")
            # opm would copy the numbers as they are in SI units, or refuse.
            if (source in known.PERMEABILITIES) != (target in known.PERMEABILITIES):
                raise ValueError(f"{edit} from {source} to {target} is not supported")
        sets = edit in _SETTERS or edit.startswith("OPERATE")
        for name in sources if sets else [target]:
            if name in (*known.PERMEABILITIES, *known.BLOCK_SIZES, "PORO"):
                if name not in self.given:
                    raise ValueError(f"{edit} uses {name} before it has values")
        if edit not in _SETTERS or self.computed.intersection(sources):
            self.computed.add(target)
        self.given.add(target)
        return known.ARRAYS[target], items

    def _is_read(self, name: str, entry: Entry) -> bool:
        """Tell whether an array is read. In EDIT, a multiplier acts on top of the one in GRID."""
        on_top = entry.section == "EDIT" and name in known.FACTORS
        return name in known.ARRAYS and not on_top

    def _check_ranges(self, name: str, items: list[str]) -> None:
        """Check I1 I2 J1 J2 K1 K2, of which opm would not name the line."""
        ends = expanded(items, 6)
        for axis, first, last, size in zip(
            "IJK", ends[::2], ends[1::2], self.shape[::-1], strict=True
        ):
            given = [int(end[:18]) if end.isdecimal() else -1 for end in (first, last) if end]
            if given != sorted(given) or not all(1 <= end <= size for end in given):
                raise ValueError(
                    f"{name} has the range {first or '1*'} to {last or '1*'} in {axis}, "
                    f"where the grid has 1 to {size}"
                )


def _sources(edit: str, items: list[str]) -> list[str]:
    """Return the array that a record takes its values from, if any."""
    if edit.startswith("OPERATE"):
        return [item for item in items[1:] if is_name(item)][1:2]
    return items[:1] if edit.startswith("COPY") else []


def _renamed(edit: str, items: list[str], applies: bool) -> str:
    """Write a record with the names that opm knows its arrays by."""
    places = {0, EDITS[edit]}
    if edit.startswith("OPERATE"):
        places.update([i for i, item in enumerate(items) if is_name(item)][2:3])
    names = {i: STAND_INS.get(items[i], items[i]) if applies else _SCRATCH for i in places}
    return " ".join(names.get(i, item) for i, item in enumerate(items)) + " /\n"


def _numbers(entry: Entry) -> tuple[str, int, int | None]:
    """Return an array's text, its count of values, and the index of the first defaulted one."""
    text = "\n".join(entry.records[0])
    if "," in text:
        _refuse_commas(entry.name, text)
        text = " ".join(text.replace(",", " ").split())
    if entry.name.endswith("NUM"):  # opm takes no 1.0 for a whole number.
        text = re.sub(r"(?<=\d)\.0*(?:[eE][+-]?0+)?(?!\S)", "", text)
    if "+" in text or "-" in text:
        text = _BARE_EXPONENT.sub(r"\1E\2", text)
    repeats, first_default = 0, None
    for match in _REPEAT.finditer(text) if "*" in text else ():
        if not match[2] and first_default is None:
            first_default = _gaps(text[: match.start()]) + repeats
        repeats += int(match[1][:18] or 1) - 1
    count = (_gaps(text) + 1 if text else 0) + repeats
    return text, count, first_default


def _gaps(text: str) -> int:
    return text.count(" ") + text.count("\n")


def _refuse_commas(name: str, text: str) -> None:
    """opm takes any comma for a space, and so a decimal comma for two numbers."""
    if match := re.search(r"\S{0,20}\d,\d\S{0,20}", text):
        raise ValueError(
            f"{match[0]!r} in {name} has a comma; write decimal points, and separate values by "
            "spaces"
        )
