"""A deck's files to its grid's size, its active cells and its arrays."""

import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords as known
from dolfinx_gmsfem.fields.eclipse.entries import Entry, expanded, read_entries
from dolfinx_gmsfem.fields.eclipse.includes import Includes
from dolfinx_gmsfem.fields.eclipse.opm_input import OpmInput
from dolfinx_gmsfem.fields.eclipse.opm_process import evaluate, require_opm
from dolfinx_gmsfem.fields.eclipse.syntax import MAX_VALUES
from dolfinx_gmsfem.fields.shapes import Shape


class Reservoir(NamedTuple):
    """What a deck says, in its own units."""

    #: Indexed [k, j, i], as are the cell arrays, which hold NaN where they are unset.
    active: np.ndarray
    arrays: dict[str, np.ndarray]
    #: The flat lists COORD, ZCORN, DXV and so on.
    geometry: dict[str, np.ndarray]
    #: What GRIDUNIT multiplies lengths by.
    scale: float
    warnings: list[str]


def read_reservoir(path: Path) -> Reservoir:
    """Read a deck and the files that it includes."""
    require_opm()
    includes = Includes(path)
    entries = read_entries(includes)
    shape = _shape(entries, path)
    deck = OpmInput(entries, shape)
    arrays, geometry = _arrays(deck, path)
    active = _active(arrays, shape)
    if not active.any():
        raise ValueError(f"{path}: no cell is active")
    if partial := deck.given - set(arrays):
        found = {} if active.all() else evaluate(deck, path, active)
        for name in partial:
            arrays[name] = np.full(shape, np.nan)
            arrays[name][active] = found.get(name, np.nan)

    factors = [n for n in known.FACTORS if n in arrays and (arrays[n][active] != 1).any()]
    warnings = [f"{message}, so any arrays in it are left out" for message in includes.missing]
    if names := ", ".join(dict.fromkeys(factors + deck.left_out)):
        warnings.append(f"{path}: these keywords may change the flow, and are not applied: {names}")
    return Reservoir(active, arrays, geometry, _scale(entries), warnings)


def _arrays(deck: OpmInput, path: Path) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the cell arrays that opm finds on the whole grid, and the lists of the geometry."""
    found = evaluate(deck, path)
    geometry = {name: found.pop(name) for name in deck.geometry}
    arrays = {name: values.reshape(deck.shape).astype(float) for name, values in found.items()}
    for name in {"DX", "DY", "DZ", "PORO"} & (deck.given - deck.computed):
        _fill_down(arrays[name])
    return arrays, geometry


def _active(arrays: dict[str, np.ndarray], shape: Shape) -> np.ndarray:
    """Mark the active cells. As in Eclipse, a cell with no pores is not."""
    active = np.ones(shape, bool)
    for name in ("ACTNUM", "PORO", "NTG", "MULTPV"):
        active &= arrays.get(name, 1) != 0
    return active


def _fill_down(values: np.ndarray) -> None:
    """Give unset cells the value of the cell above, as Eclipse does."""
    for above, layer in itertools.pairwise(values):
        np.copyto(layer, above, where=np.isnan(layer))


def _shape(entries: list[Entry], path: Path) -> Shape:
    """Return (nz, ny, nx), from DIMENS or SPECGRID."""
    shape = None
    for entry in (entry for entry in entries if entry.name in ("DIMENS", "SPECGRID")):
        where, items = f"{entry.place}: {entry.name}", expanded(entry.items(), 5)
        if not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", n) for n in items[:3]):
            raise ValueError(f"{where} needs three positive whole numbers")
        if items[4] == "T":
            raise ValueError(f"{where} makes a radial grid, which is not supported")
        found = tuple(map(int, items[2::-1]))
        if shape is not None and shape != found:
            raise ValueError(f"{where} gives {found[::-1]} cells, after {shape[::-1]}")
        if math.prod(shape := found) > MAX_VALUES:
            raise ValueError(f"{where} is beyond the limit of {MAX_VALUES:,} cells")
    if shape is None:
        raise ValueError(
            f"{path}: found no DIMENS or SPECGRID, so this is no deck; fields.read reads one array"
        )
    return shape


def _scale(entries: list[Entry]) -> float:
    """Return the grid's unit of length in the deck's. A bare grid file keeps its own."""
    deck_unit = 1.0 if any(entry.name == "RUNSPEC" for entry in entries) else None
    grid_unit = None
    for entry in entries:
        if entry.name in known.UNIT_SYSTEMS and entry.section in ("", "RUNSPEC"):
            deck_unit = known.UNIT_SYSTEMS[entry.name]
        elif entry.name == "GRIDUNIT" and (items := entry.items()) and items[0] != "1*":
            if (grid_unit := known.GRID_UNITS.get(items[0])) is None:
                raise ValueError(f"{entry.place}: GRIDUNIT must be METRES, FEET or CM")
    return grid_unit / deck_unit if grid_unit and deck_unit else 1.0
