"""The keywords that place a grid: its size, its units, COORD, ZCORN and the like."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords
from dolfinx_gmsfem.fields.eclipse.entries import Entry, Record
from dolfinx_gmsfem.fields.eclipse.records import read_box, read_items, read_number, whole_number
from dolfinx_gmsfem.fields.eclipse.values import read_values
from dolfinx_gmsfem.fields.memory import BEYOND_LIMIT, MAX_CELLS
from dolfinx_gmsfem.fields.shapes import Shape

# A barrel is 42 US gallons of 231 cubic inches.
_CUBIC_FEET_IN_BARREL = 42 * 231 / 12**3


class Units(NamedTuple):
    """How the units of a deck relate to those of its grid, which GRIDUNIT may set apart.

    Attributes:
        scale: The grid's unit of length, in the deck's.
        pore_volume: The deck's unit of pore volume, in cubes of the grid's unit of length.
    """

    scale: float
    pore_volume: float


def grid_shape(entries: list[Entry], decimal: str | None = None) -> Shape | None:
    """Return (nz, ny, nx) from DIMENS or SPECGRID, or None if the file has neither."""
    shape = None
    for entry in entries:
        if entry.name not in ("DIMENS", "SPECGRID"):
            continue
        subject = f"{entry.place}: {entry.name}"
        sizes = read_items(entry, entry.records[0], 5, decimal)[:3]
        found = tuple(whole_number(size) for size in reversed(sizes))
        if min(found) < 1:
            raise ValueError(f"{subject} needs three positive whole numbers")
        if shape not in (None, found):
            raise ValueError(f"{subject} gives the shape (nz, ny, nx) = {found}, after {shape}")
        if math.prod(found) > MAX_CELLS:
            raise ValueError(f"{subject} gives a grid that {BEYOND_LIMIT}")
        shape = found
    return shape


def read_units(entries: list[Entry]) -> Units:
    """Return the units of a deck. A grid file without a unit system keeps its own lengths."""
    deck_unit = 1.0 if any(entry.name == "RUNSPEC" for entry in entries) else None
    grid_unit = None
    for entry in entries:
        if entry.name in keywords.UNIT_SYSTEMS and entry.section in ("", "RUNSPEC"):
            deck_unit = keywords.UNIT_SYSTEMS[entry.name]
        elif entry.name == "GRIDUNIT" and (name := read_items(entry, entry.records[0], 2)[0]):
            grid_unit = keywords.GRID_UNITS.get(name.upper())
            if grid_unit is None:
                raise ValueError(f"{entry.place}: GRIDUNIT must be METRES, FEET or CM")
    scale = grid_unit / deck_unit if grid_unit and deck_unit else 1.0
    in_barrels = (deck_unit or grid_unit) == keywords.UNIT_SYSTEMS["FIELD"]
    return Units(scale, (_CUBIC_FEET_IN_BARREL if in_barrels else 1.0) / scale**3)


def read_geometry(entries: list[Entry], shape: Shape, scale: float) -> dict[str, np.ndarray]:
    """Return the flat lists COORD, ZCORN, DXV, DYV, DZV and DEPTHZ that a deck gives.

    Args:
        entries: All keywords of the deck.
        shape: The size of the grid, (nz, ny, nx).
        scale: The grid's unit of length, in the deck's. The lists are in the grid's.
    """
    nz, ny, nx = shape
    pillars = (nx + 1) * (ny + 1)
    lengths = {"COORD": 6 * pillars, "ZCORN": 8 * nx * ny * nz, "DEPTHZ": pillars}
    lengths |= {"DXV": nx, "DYV": ny, "DZV": nz}
    geometry = {}
    for entry in entries:
        name = entry.name
        if name == "SPECGRID" and read_items(entry, entry.records[0], 5)[4].upper() == "T":
            raise ValueError(f"{entry.place}: {name} makes a radial grid, which is not supported")
        if name in lengths:
            values, count = read_values(entry, lengths[name])
            if count != lengths[name]:
                raise ValueError(
                    f"{entry.place}: {name} has {count} values, but a grid of {nx} x {ny} x {nz} "
                    f"needs {lengths[name]}"
                )
            if (defaulted := np.isnan(values)).any():
                raise ValueError(f"{entry.place}: {name} leaves value {defaulted.argmax() + 1} out")
            geometry[name] = values
        elif name == "ADDZCORN":
            if "ZCORN" not in geometry:
                raise ValueError(f"{entry.place}: ADDZCORN uses ZCORN before it has values")
            for record in entry.records:
                _add_depth(entry, record, geometry["ZCORN"].reshape(nz, 2, ny, 2, nx, 2), scale)
    return geometry


def _add_depth(entry: Entry, record: Record, depths: np.ndarray, scale: float) -> None:
    """Apply one record of ADDZCORN that moves a block of cells, or one edge, and no neighbours.

    Simulators disagree on the other records, which move neighbours too or only one surface.

    Args:
        entry: The keyword.
        record: Its record: a shift, ranges in I, J and K, and the ranges in I and J that follow
            the move. A range ``n 0`` is the low side of cell n, and ``0 n`` is its high side.
        depths: ZCORN, of shape (nz, 2, ny, 2, nx, 2), which is changed.
        scale: The grid's unit of length, in the deck's.
    """
    line = record[0]
    shift, *items, action = read_items(entry, record, 12)
    ends = items[:6]
    shape = depths.shape[::2]
    grid_ends = ["1", str(shape[2]), "1", str(shape[1])]
    # By default the neighbours follow, unless the range reaches the end of the grid.
    moves_alone = all(
        follows == end if follows else end == grid_end
        for follows, end, grid_end in zip(items[6:], ends[:4], grid_ends, strict=True)
    )
    if not all(ends) or not moves_alone or action.upper() not in ("", "ALL", "BOTH"):
        raise ValueError(
            f"{line.place}: ADDZCORN is supported only with all its ranges, and if no neighbours "
            "follow the move; export the grid with its final ZCORN"
        )
    sides: list[int | slice] = []
    for low, high in ((0, 1), (2, 3)):
        if ends[high] == "0":
            sides.append(0)
            ends[high] = ends[low]
        elif ends[low] == "0":
            sides.append(1)
            ends[low] = ends[high]
        else:
            sides.append(slice(None))
    k, j, i = read_box(entry, line, ends, shape)
    depths[k, :, j, sides[1], i, sides[0]] += read_number(entry, line, shift) / scale
