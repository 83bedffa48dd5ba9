"""The arrays with a value for each cell, as a deck's keywords set and edit them in turn.

All arithmetic is in the deck's own units, as the person who wrote the deck reads it. A cell that
is not set holds NaN.
"""

import itertools
import math

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords
from dolfinx_gmsfem.fields.eclipse.edits import Edit, read_edits
from dolfinx_gmsfem.fields.eclipse.entries import Entry
from dolfinx_gmsfem.fields.eclipse.records import Box, read_box, read_items, whole_number
from dolfinx_gmsfem.fields.eclipse.values import read_values
from dolfinx_gmsfem.fields.shapes import Shape, first_cell

_WHOLE_GRID = (slice(None), slice(None), slice(None))
# Where these are not set, a cell takes the value of the cell above it.
_FROM_ABOVE = ("DX", "DY", "DZ", "PORO")
# In EDIT, these multiply the values that they have at the end of GRID.
_CUMULATIVE = (*keywords.FACE_MULTIPLIERS, "MULTPV")
_FROM_PERMEABILITY = (*keywords.PERMEABILITIES, "PORO", *keywords.WORK_ARRAYS)
_REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}


class CellArrays:
    """The state of a deck's cell arrays while its keywords are applied.

    Attributes:
        shape: The size of the grid, (nz, ny, nx), which is the shape of every array.
        edit_factors: The multipliers that the section EDIT puts on top of those of GRID.
        unapplied: The names of arrays that are edited in GRID or EDIT, and not read.
        doubts: For each permeability, the cells whose default depends on the simulator.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.edit_factors: dict[str, np.ndarray] = {}
        self.unapplied: list[str] = []
        self.doubts: dict[str, np.ndarray] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._box: Box = _WHOLE_GRID
        self._computed: set[str] = set()
        self._multnum_is_default = False

    def apply(self, entry: Entry) -> bool:
        """Apply a keyword if it concerns the cell arrays, and return whether it does."""
        if entry.name in keywords.SECTIONS or entry.name == "ENDBOX":
            self._box = _WHOLE_GRID
        elif entry.name == "BOX":
            record = entry.records[0]
            ends = read_items(entry, record, 6)
            if any(ends):
                self._box = read_box(entry, record[0], ends, self.shape)
        elif entry.name == "GRIDOPTS":
            multnum_regions = read_items(entry, entry.records[0], 3)[1]
            self._multnum_is_default = whole_number(multnum_regions) > 0
        elif entry.name in keywords.EDITS:
            for edit in read_edits(entry):
                self._edit(edit)
        elif _is_read(entry.name, entry):
            self._assign(entry)
        else:
            return False
        return True

    def finish(self) -> dict[str, np.ndarray]:
        """Return the arrays as they stand at the end of the deck, by their keywords."""
        for name in set(_FROM_ABOVE).intersection(self._arrays) - self._computed:
            self._arrays[name] = _filled_from_above(self._arrays[name])
        return {name: array for name, array in self._arrays.items() if name in keywords.ARRAYS}

    def _holder(self, name: str, entry: Entry) -> dict[str, np.ndarray]:
        """Return the dictionary that has the array which a keyword means by ``name``."""
        on_top = entry.section == "EDIT" and name in _CUMULATIVE
        return self.edit_factors if on_top else self._arrays

    def _array(self, name: str, entry: Entry) -> np.ndarray:
        """Return the array that a keyword changes, and make it with its default if it is new."""
        holder = self._holder(name, entry)
        if name not in holder:
            holder[name] = np.full(self.shape, 1.0 if name in keywords.ONE_BY_DEFAULT else np.nan)
        return holder[name]

    def _assign(self, entry: Entry) -> None:
        """Put the values that a keyword lists into the current box. Defaults leave cells alone."""
        name = entry.name
        is_new = name not in self._arrays
        array = self._array(name, entry)
        cells = array[self._box]
        layer_size = math.prod(cells.shape[1:])
        values, count = read_values(entry, cells.size)
        whole_layers = 0 < count < cells.size and count % layer_size == 0
        if count != cells.size and not (whole_layers and name in keywords.BLOCK_SIZES):
            extent = "a grid" if cells.size == array.size else "a BOX"
            sizes = " x ".join(map(str, cells.shape[::-1]))
            raise ValueError(
                f"{entry.place}: {name} has {count} values, but {extent} of {sizes} needs "
                f"{cells.size}"
            )
        values = values.reshape(-1, *cells.shape[1:])
        defaulted = np.isnan(values)
        if name.endswith("NUM") and (values != values.round()).any(where=~defaulted):
            raise ValueError(f"{entry.place}: {name} has a value that is not a whole number")
        if name in keywords.PERMEABILITIES and is_new:
            without_default = defaulted if self._box[0].start else defaulted[0]
            if without_default.any():
                position = without_default.argmax() + 1
                raise ValueError(f"{entry.place}: {name} leaves value {position} out")
        np.copyto(cells[: len(values)], values, where=~defaulted)

        if name in self.doubts:
            self.doubts[name][self._box] &= defaulted
        if name in keywords.PERMEABILITIES and not self._box[0].start and np.isnan(array).any():
            # The top layer gives the default, as in opm. For DZ or PORO it is the layer above.
            columns = array[:, self._box[1], self._box[2]]
            from_above = _filled_from_above(array)
            np.copyto(columns, columns[0].copy(), where=np.isnan(columns))
            self.doubts[name] = (array != from_above) & ~np.isnan(array)

    def _edit(self, edit: Edit) -> None:
        """Apply one record of EQUALS, COPY, MULTIPLY, OPERATE or their kin."""
        entry = edit.entry
        if edit.target in keywords.GEOMETRY:
            raise ValueError(
                f"{entry.place}: {entry.name} of {edit.target} is not supported; give its final "
                "values"
            )
        if not _is_read(edit.target, entry):
            if entry.describes_grid:
                self.unapplied.append(edit.target)
            return
        if edit.source in keywords.PERMEABILITIES and edit.target not in _FROM_PERMEABILITY:
            raise ValueError(
                f"{entry.place}: {entry.name} from {edit.source} to {edit.target} is not "
                "supported, since simulators disagree on its units"
            )
        cells = self._region(edit) if "region" in edit.items else edit.box(self.shape) or self._box
        source = self._operand(edit.source, edit)[cells] if edit.source else None
        old = self._operand(edit.target, edit)[cells] if edit.uses_old_values else None
        array = self._array(edit.target, entry)
        old = array[cells] if old is None else old
        array[cells] = edit.new_values(old, old if source is None else source)

        if edit.operation not in (None, "COPY") or edit.source in self._computed:
            self._computed.add(edit.target)
        if edit.target in self.doubts and not edit.uses_old_values:
            self.doubts[edit.target][cells] = False

    def _operand(self, name: str, edit: Edit) -> np.ndarray:
        """Return the array that an edit takes values from, with its defaults filled in."""
        entry = edit.entry
        array = self._holder(name, entry).get(name)
        if array is not None:
            fill = name in _FROM_ABOVE and name not in self._computed
            copies_gaps = edit.operation == "COPY" and edit.target in _FROM_ABOVE
            return _filled_from_above(array) if fill and not copies_gaps else array
        if name in keywords.ONE_BY_DEFAULT:
            return np.broadcast_to(1.0, self.shape)
        if keywords.ARRAYS.get(edit.target) != "GRID":
            # The mesh does not need the target, so only a request for it will be refused.
            return np.broadcast_to(np.nan, self.shape)
        if name in keywords.ARRAYS or name in keywords.WORK_ARRAYS:
            raise ValueError(f"{entry.place}: {entry.name} uses {name} before it has values")
        raise ValueError(
            f"{entry.place}: {entry.name} takes {edit.target} from {name}, which is not read"
        )

    def _region(self, edit: Edit) -> np.ndarray:
        """Return the mask of the cells in the region that an edit names, of shape (nz, ny, nx)."""
        name = edit.items["regions"]
        if not name and edit.entry.name == "OPERATER":
            name = "OPERNUM"
        elif not name:
            only_multnum = "MULTNUM" in self._arrays and "FLUXNUM" not in self._arrays
            name = "MULTNUM" if self._multnum_is_default or only_multnum else "FLUXNUM"
        name = _REGION_ARRAYS.get(name, name)
        number = whole_number(edit.items["region"])
        subject = f"{edit.line.place}: this record of {edit.entry.name}"
        if number < 0:
            raise ValueError(f"{subject} has {edit.items['region'][:40]!r} for a region's number")
        if name not in self._arrays and name not in keywords.ONE_BY_DEFAULT:
            raise ValueError(f"{subject} uses the regions of {name[:40]}, which has no values")
        return self._operand(name, edit) == number

    def doubt_warnings(self, active: np.ndarray) -> list[str]:
        """Return a warning for each permeability whose default in an active cell is in doubt."""
        return [
            f"{name} is defaulted below layers that differ in {first_cell(marks & active)}; it "
            "takes the top layer's value, though a simulator may take that of the layer above"
            for name, marks in self.doubts.items()
            if (marks & active).any()
        ]


def _is_read(name: str, entry: Entry) -> bool:
    """Tell whether the array ``name`` is read where this keyword sets or edits it."""
    if name == "NTG" and entry.section == "EDIT":
        return False  # Simulators have already used it, and disagree on a later change.
    return name in keywords.ARRAYS or name in keywords.WORK_ARRAYS


def _filled_from_above(array: np.ndarray) -> np.ndarray:
    """Return a [k, j, i] array in which each NaN has become the nearest value above it."""
    if not np.isnan(array).any():
        return array
    filled = array.copy()
    for above, layer in itertools.pairwise(filled):
        np.copyto(layer, above, where=np.isnan(layer))
    return filled
