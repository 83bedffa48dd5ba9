"""Checks of the forms cell by cell and facet by facet, which can name the place of a fault."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import describe_point, scramble, unroll
from ..parallel import shared_errors, total
from .elements import Assembly, element_matrices, multiples
from .facets import FacetMatrices
from .forms import Forms
from .nodes import FineNodes

# Relative to a cell's trace, asymmetry and negative energy below this are rounding.
_ROUNDING = 1e-10


@dataclass
class CellFindings:
    """What the cells show.

    Attributes:
        fingerprint: Sums over cells and facets, for each form, that any change of values moves.
        semidefinite: Whether each form is, on its own.
        signatures: Those of the `Assembly`, if there was one.
        parts: What each batch of this rank's cells added to the fingerprint.
    """

    fingerprint: np.ndarray
    semidefinite: np.ndarray
    signatures: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    parts: list[np.ndarray] = field(default_factory=list)

    def matches(self, fingerprint: np.ndarray, nodes: int) -> bool:
        """Whether a fingerprint on a mesh of this many nodes differs by rounding only."""
        same = fingerprint.shape == self.fingerprint.shape
        return same and bool(np.abs(fingerprint - self.fingerprint).max() <= 1e-10 * nodes**0.5)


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


def _weights(keys: np.ndarray) -> np.ndarray:
    sums = np.einsum("ci->c", keys)
    return (2 + _uniform(sums)) * np.sign(_uniform(sums + np.uint64(1)))


def _fingerprint(fine: FineNodes, nodes: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    keys = fine.keys[nodes].astype(np.uint64)
    probes, weights = _uniform(unroll(keys, fine.block_size)), _weights(keys)
    scales = _scales(matrices)
    present = scales > 0
    scales = np.where(present, scales, 1.0)
    shapes = np.einsum("qci,ci->qc", np.einsum("qcij,cj->qci", matrices, probes), probes) / scales
    return np.column_stack([x @ weights for x in (np.log(scales), shapes, present)])


def _rescaled(
    fine: FineNodes, cells: np.ndarray, signatures: np.ndarray, before: CellFindings, batch: int
) -> np.ndarray | None:
    """The fingerprint of a batch, if its matrices are positive multiples of some that passed."""
    factors = multiples(before.signatures.take(cells, axis=0), signatures.take(cells, axis=0))
    if not np.all(factors > 0):
        return None
    weights = _weights(fine.keys.take(fine.cells.take(cells, axis=0)).astype(np.uint64))
    return before.parts[batch] + [np.log(factors) @ weights, 0.0, 0.0]


@dataclass
class _Batch:
    """Some cells or facets: their nodes, and each form's matrices on them with their sizes."""

    fine: FineNodes
    nodes: np.ndarray
    matrices: np.ndarray
    scales: np.ndarray
    where: str

    def refuse(self, faults: np.ndarray, fault: str, remedy: str) -> None:
        if faults.any():
            place = self.fine.points[self.nodes[faults.argmax()]].mean(axis=0)
            raise ValueError(f"{fault} {self.where} at {describe_point(place)}. {remedy}")


def _check_sides(batch: _Batch, facets: FacetMatrices, names: list[str]) -> None:
    for q, name in enumerate(names):
        batch.refuse(
            facets.reaches_across[q],
            f"{name} has a dS term that couples the two sides or reads the normal derivative",
            "A jump of the gradient, or a whole gradient, is not supported in dS. Use values and "
            "tangential gradients, such as g - dot(g, n) * n with g = grad(u)('+') and "
            "n = FacetNormal(msh)('+').",
        )
        batch.refuse(
            facets.takes_sides[q],
            f"{name} has a dS term that depends on which side is '+'",
            "DOLFINx picks the side by its numbering, which changes with the ranks. For a "
            "coefficient that differs between the sides, write avg(k) or "
            "max_value(k('+'), k('-')). After setting its values, call k.x.scatter_forward().",
        )


def _examine(
    result: CellFindings,
    batch: _Batch,
    names: list[str],
    weights: dict[str, np.ndarray],
    may_vanish: bool,
) -> np.ndarray:
    """Check a batch, mark the forms that it shows to be indefinite, and give its fingerprint."""
    definite = True
    for q, (name, term) in enumerate(zip(names, batch.matrices, strict=True)):
        if len(names) > 1 and not term.any():
            continue
        batch.refuse(
            ~np.isfinite(term).all(axis=(1, 2)),
            f"{name} has a NaN or infinite value",
            "Its coefficients must be finite, and no cell may be degenerate.",
        )
        asymmetry = np.einsum("cij->c", np.abs(term - term.transpose(0, 2, 1)))
        batch.refuse(
            asymmetry > 10 * _ROUNDING * batch.scales[q],
            f"{name} is not symmetric",
            "Convection and tensors that are not symmetric are not supported.",
        )
        if _negative(term, batch.scales[q]).any():
            result.semidefinite[q] = definite = False
    for name, theta in weights.items():
        sizes = np.abs(theta) @ batch.scales
        if not definite or np.any(theta < 0):
            combined = np.tensordot(theta, batch.matrices, axes=1)
            batch.refuse(
                _negative(combined, sizes),
                f"{name} is not positive: it is negative or indefinite",
                "Check for negative coefficients, and the sign of each term.",
            )
            sizes = np.where(_scales(combined) > 1e-14 * sizes, sizes, 0.0)
        batch.refuse(
            (sizes == 0) & (not may_vanish),
            f"{name} is zero",
            "Its coefficient must be positive. Remove inactive cells from the mesh with "
            "dolfinx.mesh.create_submesh, or give them a small positive value.",
        )
    return _fingerprint(batch.fine, batch.nodes, batch.matrices)


def check_cells(
    fine: FineNodes,
    forms: Forms,
    weights: dict[str, np.ndarray],
    may_vanish: bool = False,
    assembly: Assembly | None = None,
    before: CellFindings | None = None,
) -> CellFindings:
    """Refuse forms that are not finite or symmetric, and sums of them that are not positive.

    Args:
        fine: The space.
        forms: The terms.
        weights: The weights of the terms in each sum, by the name that messages give it.
        may_vanish: Whether a sum may be zero on a cell.
        assembly: Gets the cell matrices too, which saves computing them twice.
        before: That of one positive form without dS terms, of which this is another state.
    """
    result = CellFindings(np.zeros((len(forms.ufl), 3)), np.ones(len(forms.ufl), dtype=bool))
    with shared_errors(fine.comm):
        for k, (cells, matrices) in enumerate(element_matrices(fine, forms)):
            if assembly is not None:
                assembly.add(cells, matrices)
                result.signatures = assembly.signatures
            part = _rescaled(fine, cells, result.signatures, before, k) if before else None
            if part is None:
                batch = _Batch(fine, fine.cells[cells], matrices, _scales(matrices), "in the cell")
                part = _examine(result, batch, forms.names, weights, may_vanish)
            result.parts.append(part)
            result.fingerprint += part
        # Facets are checked apart from their cells, whose faults a fracture would outweigh.
        for facets in forms.facets.batches() if forms.facets else ():
            scales = _scales(facets.matrices) + facets.noise / _ROUNDING
            batch = _Batch(fine, facets.nodes, facets.matrices, scales, "on the interior facet")
            _check_sides(batch, facets, forms.names)
            result.fingerprint += _examine(result, batch, forms.names, weights, may_vanish=True)
    faults = total(fine.comm, (~result.semidefinite).astype(int))
    result.fingerprint, result.semidefinite = total(fine.comm, result.fingerprint), faults == 0
    return result
