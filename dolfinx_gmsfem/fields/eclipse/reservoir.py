"""What a deck says about its rock and grid, as plain arrays from which a mesh can be made."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords
from dolfinx_gmsfem.fields.eclipse.binary import binary_entries
from dolfinx_gmsfem.fields.eclipse.cell_arrays import CellArrays
from dolfinx_gmsfem.fields.eclipse.entries import Entry, read_entries
from dolfinx_gmsfem.fields.eclipse.geometry import Units, grid_shape, read_geometry, read_units
from dolfinx_gmsfem.fields.eclipse.includes import Includes
from dolfinx_gmsfem.fields.eclipse.multipliers import apply_faults, array_multipliers
from dolfinx_gmsfem.fields.eclipse.records import read_items, read_number
from dolfinx_gmsfem.fields.memory import require_memory

# The least that a mesh takes for each cell of the grid, active or not: three coordinates of eight
# corners, ZCORN, and about eight cell arrays, all of 8 bytes.
_BYTES_PER_CELL = 8 * (24 + 8 + 8)
_NEEDS_NO_WARNING = {*keywords.GEOMETRY, *keywords.APPLIED, *keywords.HARMLESS}


class Pinch(NamedTuple):
    """The record of PINCH, which connects cells across thin inactive layers.

    Attributes:
        thickness: Inactive cells that are thinner than this in total are bridged.
        gap: Whether cells that MINPV removes are bridged even if they are thicker.
        max_gap: The largest distance between two cells that is bridged.
        all_multz: Whether the least MULTZ of all bridged cells counts, and not only the top one.
    """

    thickness: float = 0.001
    gap: bool = True
    max_gap: float = math.inf
    all_multz: bool = False


class Reservoir(NamedTuple):
    """What a deck says, in its own units. All cell arrays are indexed [k, j, i].

    Lengths and volumes are in the units of ``geometry``, before ``scale`` is applied.

    Attributes:
        active: The mask of the cells in which none of ACTNUM, PORO, NTG and MULTPV is 0. The
            threshold ``minpv`` is not yet applied.
        arrays: The cell arrays by their keywords. They are not finite where they are unset.
        geometry: The flat lists COORD, ZCORN, DXV and so on.
        scale: The factor that converts lengths from GRIDUNIT to the deck's unit system.
        warnings: Messages for the user, such as that which names the unapplied keywords.
        multipliers: The transmissibility multiplier on the faces "X", "X-", "Y", "Y-", "Z" and
            "Z-" of each cell, with MULTFLT included. A face on which all are 1 is left out.
        minpv: The pore volume below which a cell is inactive, for all cells or for each.
        pinch: The record of PINCH, if the deck has one.
    """

    active: np.ndarray
    arrays: dict[str, np.ndarray]
    geometry: dict[str, np.ndarray]
    scale: float
    warnings: list[str]
    multipliers: dict[str, np.ndarray]
    minpv: np.ndarray | float
    pinch: Pinch | None


def read_reservoir(path: Path) -> Reservoir:
    """Read a deck, a grid file or a binary grid, and the files that it brings in."""
    try:
        return _read_reservoir(path)
    except MemoryError:
        raise ValueError(f"{path}: the grid is too large for memory") from None


def _read_reservoir(path: Path) -> Reservoir:
    """Apply the keywords of a deck in turn, and return what they leave."""
    includes = Includes(path)
    entries = _read_keywords(includes)
    shape = grid_shape(entries)
    if shape is None:
        raise ValueError(
            f"{path}: found no DIMENS or SPECGRID, so this is no deck; fields.read reads one array"
        )
    n_cells = math.prod(shape)
    require_memory(_BYTES_PER_CELL * n_cells, f"{path}: a grid of {n_cells:,} cells")
    units = read_units(entries)
    geometry = read_geometry(entries, shape, units.scale)

    cells = CellArrays(shape)
    for entry in entries:
        if not cells.apply(entry) and entry.name not in _NEEDS_NO_WARNING:
            # NONNC, in RUNSPEC, stops the flow across faults between cells of different layers.
            if entry.describes_grid or entry.name == "NONNC":
                cells.unapplied.append(entry.name)
    arrays = cells.finish()
    if "MULTPV" in cells.edit_factors:
        arrays["MULTPV"] = arrays.get("MULTPV", 1.0) * cells.edit_factors["MULTPV"]

    active = np.ones(shape, bool)
    for name in ("ACTNUM", "PORO", "NTG", "MULTPV"):
        active &= arrays.get(name, 1) != 0
    if not active.any():
        raise ValueError(f"{path}: no cell is active")
    try:
        multipliers = array_multipliers(arrays, cells.edit_factors, active)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    warnings = [f"{message}, so any arrays in it are left out" for message in includes.missing]
    warnings += [f"{path}: {message}" for message in cells.doubt_warnings(active)]
    warnings += apply_faults(entries, multipliers, shape)
    pinch = _read_pinch(entries, units.scale, cells.unapplied)
    if names := ", ".join(dict.fromkeys(cells.unapplied)):
        warnings.append(f"{path}: these keywords may change the flow, and are not applied: {names}")
    return Reservoir(
        active=active,
        arrays=arrays,
        geometry=geometry,
        scale=units.scale,
        warnings=warnings,
        multipliers={face: values for face, values in multipliers.items() if (values != 1).any()},
        minpv=_least_pore_volume(entries, arrays, units),
        pinch=pinch,
    )


def _read_keywords(includes: Includes) -> list[Entry]:
    """Return the keywords of a deck in order, with those of its binary files in their place."""
    entries: list[Entry] = []
    previous = None
    for entry in read_entries(includes.lines()):
        if previous:
            previous.check_stray()
        previous = entry
        includes.notice(entry)
        for found in binary_entries(entry) if entry.line.binary_file else [entry]:
            if reason := keywords.REFUSED.get(found.name):
                raise ValueError(f"{found.place}: {found.name} is not supported: {reason}")
            # The deck's own ACTNUM holds, even if it stands before the grid file.
            is_default = entry.name == "GDFILE" and found.name == "ACTNUM"
            if not (is_default and any(earlier.name == "ACTNUM" for earlier in entries)):
                entries.append(found)
    if previous:
        previous.check_stray()
    return entries


def _least_pore_volume(
    entries: list[Entry], arrays: dict[str, np.ndarray], units: Units
) -> np.ndarray | float:
    """Return the threshold of MINPV, or of MINPVV in the cells where that is set.

    Args:
        entries: All keywords of the deck.
        arrays: The cell arrays by their keywords.
        units: The units of the deck.

    Returns:
        A volume in the units of the geometry: a number, or an array of shape (nz, ny, nx).
    """
    threshold = 0.0
    for entry in entries:
        if entry.name in ("MINPV", "MINPORV"):
            record = entry.records[0]
            if item := read_items(entry, record, 1)[0]:
                threshold = read_number(entry, record[0], item)
    if "MINPVV" not in arrays:
        return threshold * units.pore_volume
    return np.where(np.isfinite(arrays["MINPVV"]), arrays["MINPVV"], threshold) * units.pore_volume


def _read_pinch(entries: list[Entry], scale: float, unapplied: list[str]) -> Pinch | None:
    """Return the last record of PINCH or PINCHOUT, with its lengths in the grid's unit.

    Args:
        entries: All keywords of the deck.
        scale: The grid's unit of length, in the deck's.
        unapplied: The list of unapplied keywords, which gains the option that is not read.
    """
    found = [entry for entry in entries if entry.name in ("PINCH", "PINCHOUT")]
    if not found:
        return None
    entry = found[-1]
    record = entry.records[0] if entry.records else []
    items = [item.upper() for item in read_items(entry, record, 5)]
    thickness, gap, max_gap, transmissibility, multz = items
    for item, allowed in ((gap, "GAP NOGAP"), (transmissibility, "TOPBOT ALL"), (multz, "TOP ALL")):
        if item and item not in allowed.split():
            choices = allowed.replace(" ", " or ")
            raise ValueError(f"{entry.place}: PINCH has {item[:40]!r} where it takes {choices}")
    if transmissibility == "ALL":
        unapplied.append("the option ALL in item 4 of PINCH")
    default = Pinch()
    least = read_number(entry, record[0], thickness) if thickness else default.thickness
    largest = read_number(entry, record[0], max_gap) if max_gap else default.max_gap
    return Pinch(least / scale, gap != "NOGAP", largest / scale, multz == "ALL")
