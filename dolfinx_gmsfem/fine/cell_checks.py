"""Checks of the forms cell by cell and facet by facet, which can name the place of a fault."""

from dataclasses import dataclass

import numpy as np

from ..arrays import describe_point
from ..parallel import shared_errors, total
from .elements import Assembly, element_matrices, multiples
from .facet_matrices import FacetMatrices
from .fingerprint import contributions, matrix_scales, rescaled
from .forms import Forms
from .nodes import FineNodes

# Relative to the scale of a cell's matrix, asymmetry and negative energy below this are rounding.
_ROUNDING = 1e-10
# Terms cancel on a cell if their sum is less than this share of their sizes.
_CANCELLED = 1e-14
# The rounding in a fingerprint is at most this, times the square root of the number of nodes.
_FINGERPRINT_ROUNDING = 1e-10


@dataclass
class CellFindings:
    """What `check_cells` has found.

    Attributes:
        fingerprint: Sums over cells and facets that a change of values moves, of shape (forms, 3).
        trace_correction: What the fingerprint gains if traces serve as the scales of the matrices.
            It is zero for a semi-definite form.
        semidefinite: Whether each form is semi-definite on its own, of shape (forms,).
        signatures: The `Assembly.signatures` of the owned cells, if there was an assembly.
        by_cell: For a single form, what each owned cell adds to the fingerprint, of shape
            (cells, 3). It is empty for several forms.
    """

    fingerprint: np.ndarray
    trace_correction: np.ndarray
    semidefinite: np.ndarray
    signatures: np.ndarray
    by_cell: np.ndarray

    def matches(self, fingerprint: np.ndarray, nodes: int) -> bool:
        """Whether a fingerprint on a mesh of this many nodes differs by rounding only."""
        if fingerprint.shape != self.fingerprint.shape:
            return False
        difference = fingerprint - self.fingerprint
        rounding = _FINGERPRINT_ROUNDING * nodes**0.5
        if np.abs(difference).max() <= rounding:
            return True
        # Some saved files have fingerprints in which every scale is a trace.
        correction = self.trace_correction
        return np.allclose(difference, correction, rtol=_FINGERPRINT_ROUNDING, atol=rounding)


def _has_negative_energy(matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Whether each matrix has a negative eigenvalue, beyond rounding relative to its scale."""
    shifted = matrices / np.where(scales > 0, scales, 1.0)[:, None, None]
    shifted += _ROUNDING * np.eye(matrices.shape[1])
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted)[:, 0] < 0
    return np.zeros(len(matrices), dtype=bool)


@dataclass
class _Batch:
    """The matrices of some cells or facets, and their checks.

    Attributes:
        fine: The fine space.
        names: What messages call each form.
        nodes: The nodes of each cell or facet, of shape (cells, nodes).
        matrices: Of shape (forms, cells, dofs, dofs).
        scales: The sizes against which rounding is judged, of shape (forms, cells).
        where: The words that name a place in a message.
    """

    fine: FineNodes
    names: list[str]
    nodes: np.ndarray
    matrices: np.ndarray
    scales: np.ndarray
    where: str

    def refuse(self, faults: np.ndarray, fault: str, remedy: str) -> None:
        """Raise a ValueError with the place of the first cell that ``faults`` marks, if any."""
        if faults.any():
            place = self.fine.points[self.nodes[faults.argmax()]].mean(axis=0)
            raise ValueError(f"{fault} {self.where} at {describe_point(place)}. {remedy}")

    def check_sides(self, facets: FacetMatrices) -> None:
        """Refuse dS terms that a matrix on the facet's own dofs cannot represent."""
        for q, name in enumerate(self.names):
            self.refuse(
                facets.reaches_across[q],
                f"{name} has a dS term that couples the two sides or reads the normal derivative",
                "A jump of the gradient, or a whole gradient, is not supported in dS. Use values "
                "and tangential gradients, such as g - dot(g, n) * n with g = grad(u)('+') and "
                "n = FacetNormal(msh)('+'). In very flat cells, subtracting the energy of the "
                "normal derivative in place of that leaves only rounding.",
            )
            self.refuse(
                facets.takes_sides[q],
                f"{name} has a dS term that depends on which side is '+'",
                "DOLFINx picks the side by its numbering, which changes with the ranks. For a "
                "coefficient that differs between the sides, write avg(k) or "
                "max_value(k('+'), k('-')). After setting its values, call k.x.scatter_forward().",
            )

    def check_terms(self) -> np.ndarray:
        """Refuse forms that are not finite or symmetric, and return which are semi-definite."""
        semidefinite = np.ones(len(self.names), dtype=bool)
        for q, (name, term) in enumerate(zip(self.names, self.matrices, strict=True)):
            if len(self.names) > 1 and not term.any():
                continue
            if not np.isfinite(term).all():
                self.refuse(
                    ~np.isfinite(term).all(axis=(1, 2)),
                    f"{name} has a NaN or infinite value",
                    "Its coefficients must be finite, and no cell may be degenerate.",
                )
            asymmetry = np.einsum("cij->c", np.abs(term - term.transpose(0, 2, 1)))
            self.refuse(
                asymmetry > 10 * _ROUNDING * self.scales[q],
                f"{name} is not symmetric",
                "Convection and tensors that are not symmetric are not supported.",
            )
            semidefinite[q] = not _has_negative_energy(term, self.scales[q]).any()
        return semidefinite

    def check(self, sums: dict[str, np.ndarray], may_vanish: bool) -> np.ndarray:
        """Check each form and each weighted sum, and return which forms are semi-definite."""
        semidefinite = self.check_terms()
        for name, theta in sums.items():
            sizes = np.abs(theta) @ self.scales
            if not semidefinite.all() or np.any(theta < 0):
                combined = np.tensordot(theta, self.matrices, axes=1)
                self.refuse(
                    _has_negative_energy(combined, sizes),
                    f"{name} is not positive: it is negative or indefinite",
                    "Check for negative coefficients, and the sign of each term.",
                )
                sizes = np.where(matrix_scales(combined) > _CANCELLED * sizes, sizes, 0.0)
            self.refuse(
                (sizes == 0) & (not may_vanish),
                f"{name} is zero",
                "Its coefficient must be positive. Remove inactive cells from the mesh with "
                "dolfinx.mesh.create_submesh, or give them a small positive value.",
            )
        return semidefinite


def _check_facets(
    fine: FineNodes, forms: Forms, sums: dict[str, np.ndarray], found: CellFindings
) -> None:
    """Check the dS terms apart from their cells, whose faults a fracture would outweigh.

    Args:
        fine: The fine space.
        forms: The terms.
        sums: The weights of each sum that must be semi-definite, by its name.
        found: The findings of this rank, to which those of its facets are added.
    """
    for facets in forms.facets.batches() if forms.facets else ():
        scales = matrix_scales(facets.matrices)
        widened = scales + facets.noise / _ROUNDING
        where = "on the interior facet"
        batch = _Batch(fine, forms.names, facets.nodes, facets.matrices, widened, where)
        batch.check_sides(facets)
        found.semidefinite &= batch.check(sums, may_vanish=True)
        summands, correction = contributions(fine, facets.nodes, facets.matrices, scales)
        found.fingerprint += summands.sum(axis=1)
        found.trace_correction += correction


def check_cells(
    fine: FineNodes,
    forms: Forms,
    weights: dict[str, np.ndarray],
    may_vanish: bool = False,
    assembly: Assembly | None = None,
    before: CellFindings | None = None,
) -> CellFindings:
    """Refuse forms that are not finite or symmetric, and sums that are not positive. Collective.

    Args:
        fine: The fine space.
        forms: The terms.
        weights: The weights of the terms in each sum, by the name that messages give it.
        may_vanish: Whether a sum may be zero on a cell.
        assembly: Gets the cell matrices too, which saves computing them twice. Only its cells are
            checked.
        before: The findings of an earlier assembly of the same single, positive form. They stand
            for the cells that ``assembly`` leaves out, and for those that were only scaled.

    Returns:
        The findings for the whole mesh.
    """
    count = len(forms.ufl)
    found = CellFindings(
        fingerprint=np.zeros((count, 3)),
        trace_correction=np.zeros((count, 3)),
        semidefinite=np.ones(count, dtype=bool),
        signatures=assembly.signatures if assembly else np.empty((0, 3)),
        by_cell=before.by_cell.copy() if before else np.zeros((len(fine.cells) * (count == 1), 3)),
    )
    if before:
        found.signatures[:] = before.signatures
    with shared_errors(fine.comm):
        for cells, matrices in assembly.batches() if assembly else element_matrices(fine, forms):
            # With dS terms, the signatures speak of other matrices than the ones checked here.
            if before and not forms.facets:
                factors = multiples(before.signatures[cells], found.signatures[cells])
                if np.all(factors > 0):
                    found.by_cell[cells] = rescaled(before.by_cell[cells], factors)
                    continue
            nodes = fine.cells.take(cells, axis=0)
            scales = matrix_scales(matrices)
            batch = _Batch(fine, forms.names, nodes, matrices, scales, "in the cell")
            found.semidefinite &= batch.check(weights, may_vanish)
            summands, correction = contributions(fine, nodes, matrices, scales)
            found.trace_correction += correction
            if count == 1:
                found.by_cell[cells] = summands[0]
            else:
                found.fingerprint += summands.sum(axis=1)
        found.fingerprint += [column.sum() for column in found.by_cell.T]
        _check_facets(fine, forms, weights, found)
    found.semidefinite = total(fine.comm, (~found.semidefinite).astype(int)) == 0
    found.fingerprint = total(fine.comm, found.fingerprint)
    found.trace_correction = total(fine.comm, found.trace_correction)
    return found
