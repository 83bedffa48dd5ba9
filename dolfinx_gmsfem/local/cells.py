"""Checks of the forms cell by cell, which can name the place of a fault."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import describe_point, scramble, unroll
from ..fine.forms import Forms
from ..fine.nodes import FineNodes
from .submesh import Carrier, serial_mesh

_ENTRIES_AT_ONCE = 100_000
# Relative to a cell's trace, asymmetry and negative energy below this are rounding.
_ROUNDING = 1e-10


@dataclass
class Survey:
    """What the cells of one rank show.

    Attributes:
        fingerprint: Sums over the cells, for each form, that any change of its values moves.
        semidefinite: Whether each form is, on its own.
    """

    fingerprint: np.ndarray
    semidefinite: np.ndarray


def _element_matrices(fine: FineNodes, forms: Forms) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some cells, and each form's matrices on them, from a mesh of cells that share no node."""
    data, (count, nodes) = forms.cell_data(), fine.cells.shape
    size = nodes * fine.block_size
    batch = min(count, max(1, _ENTRIES_AT_ONCE // size**2))
    if not batch:
        return
    points = data["geometry"][:batch]
    msh = serial_mesh(forms.mesh, np.arange(points[..., 0].size).reshape(batch, -1), points)
    order = msh.topology.original_cell_index
    table = np.arange(batch * nodes).reshape(batch, nodes)[order]
    carrier = Carrier(forms, forms.constant_values(), msh, table)
    for start in range(0, count, batch):
        cells = np.arange(start, min(start + batch, count))
        carrier.load(data, np.minimum(start + order, count - 1))
        values = np.array([carrier.assemble(q) for q in range(len(forms.ufl))])
        yield cells, values.reshape(-1, batch, size, size)[:, : len(cells)]


def _scales(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...i->...", np.abs(np.einsum("...ii->...i", matrices)))


def _negative(matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
    shifted = matrices / np.where(scales > 0, scales, 1.0)[:, None, None]
    shifted += _ROUNDING * np.eye(matrices.shape[1])
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted)[:, 0] < 0
    return np.zeros(len(matrices), dtype=bool)


def _uniform(keys: np.ndarray) -> np.ndarray:
    return scramble(keys) / 2.0**63 - 1


def _fingerprint(fine: FineNodes, cells: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    keys = fine.keys[fine.cells[cells]].astype(np.uint64)
    probes, weights = _uniform(unroll(keys, fine.block_size)), 2 + _uniform(keys.sum(axis=1))
    scales = _scales(matrices)
    present = scales > 0
    scales = np.where(present, scales, 1.0)
    shapes = np.einsum("qci,ci->qc", np.einsum("qcij,cj->qci", matrices, probes), probes) / scales
    signs = np.sign(_uniform(keys.sum(axis=1) + np.uint64(1)))
    return np.column_stack([x @ (weights * signs) for x in (np.log(scales), shapes, present)])


def survey(
    fine: FineNodes, forms: Forms, weights: dict[str, np.ndarray], may_vanish: bool = False
) -> Survey:
    """Refuse forms that are not finite or symmetric, and sums of them that are not positive.

    Args:
        fine: The space.
        forms: The terms.
        weights: The weights of the terms in each sum, by the name that messages give it.
        may_vanish: Whether a sum may be zero on a cell.
    """
    result = Survey(np.zeros((len(forms.ufl), 3)), np.ones(len(forms.ufl), dtype=bool))

    def refuse(faults: np.ndarray, cells: np.ndarray, fault: str, remedy: str) -> None:
        if faults.any():
            place = fine.points[fine.cells[cells[faults.argmax()]]].mean(axis=0)
            raise ValueError(f"{fault} in the cell at {describe_point(place)}. {remedy}")

    for cells, matrices in _element_matrices(fine, forms):
        definite = True
        for q, (name, term) in enumerate(zip(forms.names, matrices, strict=True)):
            refuse(
                ~np.isfinite(term).all(axis=(1, 2)),
                cells,
                f"{name} has a NaN or infinite value",
                "Its coefficients must be finite, and no cell may be degenerate.",
            )
            scales = _scales(term)
            asymmetry = np.einsum("cij->c", np.abs(term - term.transpose(0, 2, 1)))
            refuse(
                asymmetry > 10 * _ROUNDING * scales,
                cells,
                f"{name} is not symmetric",
                "Convection and tensors that are not symmetric are not supported.",
            )
            if _negative(term, scales).any():
                result.semidefinite[q] = definite = False
        scales = _scales(matrices)
        for name, theta in weights.items():
            sizes = np.abs(theta) @ scales
            if not definite or np.any(theta < 0):
                combined = np.tensordot(theta, matrices, axes=1)
                refuse(
                    _negative(combined, sizes),
                    cells,
                    f"{name} is not positive: it is negative or indefinite",
                    "Check for negative coefficients, and the sign of each term.",
                )
                sizes = np.where(_scales(combined) > 1e-14 * sizes, sizes, 0.0)
            refuse(
                (sizes == 0) & (not may_vanish),
                cells,
                f"{name} is zero",
                "Its coefficient must be positive. Remove inactive cells from the mesh with "
                "dolfinx.mesh.create_submesh, or give them a small positive value.",
            )
        result.fingerprint += _fingerprint(fine, cells, matrices)
    return result
