"""The transmissibility multiplier on each face of each cell: MULTX and its kin, and MULTFLT."""

import numpy as np

from dolfinx_gmsfem.fields.eclipse.entries import Entry, Record
from dolfinx_gmsfem.fields.eclipse.keywords import FACE_MULTIPLIERS
from dolfinx_gmsfem.fields.eclipse.records import read_box, read_items, read_number
from dolfinx_gmsfem.fields.shapes import first_cell

# The ways in which FAULTS may name a face.
_FACES = {
    letter + sign: axis + sign.strip("+")
    for axis, letters in (("X", "XI"), ("Y", "YJ"), ("Z", "ZK"))
    for letter in letters
    for sign in ("", "+", "-")
}
# Eclipse reads no more of a name than this.
_NAME_LENGTH = 8


def array_multipliers(
    arrays: dict[str, np.ndarray], edit_factors: dict[str, np.ndarray], active: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the multipliers that MULTX and its kin give, by faces such as ``"X"`` and ``"Z-"``.

    Args:
        arrays: The cell arrays by their keywords, each of shape (nz, ny, nx).
        edit_factors: The multipliers of the section EDIT, which act on top of those.
        active: The mask of the active cells. In the others, an invalid multiplier becomes 1.

    Returns:
        A new array of shape (nz, ny, nx) for each face that the deck gives multipliers for.
    """
    multipliers = {}
    for name in FACE_MULTIPLIERS:
        if name not in arrays and name not in edit_factors:
            continue
        values = arrays.get(name, 1.0) * edit_factors.get(name, np.ones(active.shape))
        invalid = ~np.isfinite(values) | (values < 0)
        if (invalid & active).any():
            raise ValueError(f"{name} is negative or not finite in {first_cell(invalid & active)}")
        values[invalid] = 1.0
        multipliers[name.removeprefix("MULT")] = values
    return multipliers


def apply_faults(
    entries: list[Entry], multipliers: dict[str, np.ndarray], shape: tuple[int, ...]
) -> list[str]:
    """Multiply the faces that FAULTS lists by the factors of MULTFLT, by the rules of opm.

    A later MULTFLT replaces an earlier one for the same fault, but one in EDIT multiplies that of
    GRID. A face that is listed several times is multiplied each time.

    Args:
        entries: All keywords of the deck.
        multipliers: Arrays of shape (nz, ny, nx) by faces, which are changed and added to.
        shape: The size of the grid, (nz, ny, nx).

    Returns:
        A warning if MULTFLT names faults that FAULTS does not define, or else no message.
    """
    if not any(entry.name == "MULTFLT" for entry in entries):
        return []
    faults: dict[str, list[tuple[Entry, Record]]] = {}
    for entry in entries:
        for record in entry.records if entry.name == "FAULTS" else []:
            faults.setdefault(read_items(entry, record, 8)[0], []).append((entry, record))

    factors, warnings = _fault_factors(entries, list(faults))
    for name, factor in factors.items():
        for entry, record in faults[name]:
            _, *ends, spelled = read_items(entry, record, 8)
            face = _FACES.get(spelled.upper())
            if face is None:
                raise ValueError(
                    f"{record[0].place}: FAULTS has {spelled[:40]!r} for a face, which must be "
                    "X, Y, Z, I, J or K, with or without a minus"
                )
            if face not in multipliers:
                multipliers[face] = np.ones(shape)
            multipliers[face][read_box(entry, record[0], ends, shape)] *= factor
    return warnings


def _fault_factors(entries: list[Entry], names: list[str]) -> tuple[dict[str, float], list[str]]:
    """Return the multiplier of each fault that has one, and a warning of names that match none."""
    in_grid: dict[str, float] = {}
    in_edit: dict[str, float] = {}
    unmatched: list[tuple[str, str]] = []
    for entry in entries:
        for record in entry.records if entry.name == "MULTFLT" else []:
            line = record[0]
            pattern, item, _diffusivity = read_items(entry, record, 3)
            factor = read_number(entry, line, item or "1")
            if factor < 0:
                raise ValueError(f"{line.place}: MULTFLT is negative for {pattern!r}")
            matches = _matching(pattern, names)
            if not matches:
                unmatched.append((line.place, pattern))
            factors = in_edit if entry.section == "EDIT" else in_grid
            factors.update(dict.fromkeys(matches, factor))
    warnings = []
    if unmatched:
        warnings.append(
            f"{unmatched[0][0]}: MULTFLT is not applied to faults that FAULTS does not define: "
            + ", ".join(dict.fromkeys(pattern for _, pattern in unmatched))
        )
    given = [name for name in names if name in in_grid or name in in_edit]
    return {name: in_grid.get(name, 1.0) * in_edit.get(name, 1.0) for name in given}, warnings


def _matching(pattern: str, names: list[str]) -> list[str]:
    """Return the faults that a name means, where a star stands for any ending.

    Letter case, and then all after the eighth character, is ignored only if nothing else matches.
    """
    start, star, _ = pattern.partition("*")
    for simplify in (str, str.upper, lambda name: name.upper()[:_NAME_LENGTH]):
        wanted = simplify(start)
        matches = [
            name
            for name in names
            if simplify(name) == wanted or (star and simplify(name).startswith(wanted))
        ]
        if matches:
            return matches
    return []
