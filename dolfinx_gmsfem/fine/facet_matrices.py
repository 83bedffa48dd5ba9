"""The matrix of a dS term on the dofs of its facet, from that on the dofs of both cells."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, mesh

from .fingerprint import matrix_scales

_ROUNDING = 64 * np.finfo(float).eps
# The angle by which a tangent that the user states may miss the facet.
_MISALIGNMENT = 1e-9
# However flat the cells are, no more than this share of a term is put down to those two causes.
_LARGEST_SLACK = 1e-4
# The rounding on a facet's own dofs is taken to be at most this many times that on the other dofs.
_ROUNDING_RATIO = 16


@dataclass
class FacetMatrices:
    """The dS terms of some forms on some facets.

    Attributes:
        cells: The two cells of each facet, of shape (facets, 2).
        nodes: The nodes on each facet, vertices first, of shape (facets, nodes).
        matrices: On the dofs of those nodes, of shape (forms, facets, dofs, dofs).
        noise: A bound on the rounding in each matrix, of shape (forms, facets).
        reaches_across: Whether the term involves dofs off the facet, which its matrix lacks, of
            shape (forms, facets).
        takes_sides: Whether the term changes when '+' and '-' are swapped, of shape
            (forms, facets).
    """

    cells: np.ndarray
    nodes: np.ndarray
    matrices: np.ndarray
    noise: np.ndarray
    reaches_across: np.ndarray
    takes_sides: np.ndarray


def _largest(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).max(axis=(-2, -1))


def _tolerances(msh: mesh.Mesh, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each facet, the relative error from rounding, and that with a normal slightly off.

    A tangential gradient is what remains of a whole one, which flat cells make much larger.
    """
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    slopes = element.tabulate(1, element.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    points = msh.geometry.x[msh.geometry.dofmaps[0][sides[..., 0]]]
    gradients = np.linalg.pinv(slopes @ points)
    normals = gradients @ basix.cell.facet_normals(msh.basix_cell())[sides[..., 1], :, None]
    normals /= np.linalg.norm(normals, axis=-2, keepdims=True)
    whole = np.linalg.norm(gradients, axis=(-2, -1))
    along = np.linalg.norm(gradients - normals * (normals.mT @ gradients), axis=(-2, -1))
    flatness = (whole / (along if msh.topology.dim > 1 else whole)).max(axis=1)
    remoteness = (_largest(points) * whole).max(axis=1)
    rounding = np.minimum(_ROUNDING * flatness**2, _LARGEST_SLACK)
    slack = np.minimum(rounding + _MISALIGNMENT * flatness, _LARGEST_SLACK)
    return rounding, slack + _ROUNDING * remoteness


def on_facet_dofs(V: fem.FunctionSpace, sides: np.ndarray, pairs: np.ndarray) -> FacetMatrices:
    """Join the two sides of some facets, and tell whether their own dofs hold all of each term.

    Args:
        V: The fine space.
        sides: The cell and the local facet on each side, of shape (facets, 2, 2).
        pairs: The matrices with the two cells' dofs kept apart, as given and with the sides
            swapped, of shape (2, forms, facets, dofs of two cells, dofs of two cells).
    """
    cells = sides[..., 0]
    table = V.dofmap.list[cells]
    identity = np.eye(V.dofmap.bs)
    closures = np.array(V.element.basix_element.entity_closure_dofs[V.mesh.topology.dim - 1])
    nodes = np.take_along_axis(table[:, 0], closures[sides[:, 0, 1]], axis=1)
    same = table.reshape(len(sides), -1, 1) == nodes[:, None]
    # Maps the values on a facet to those on its two cells.
    extension = np.kron(same, identity)
    off_facet = ~extension.any(axis=2, keepdims=True)
    rounding, slack = _tolerances(V.mesh, sides)
    scales = matrix_scales(pairs[0])
    inward = _largest((off_facet * pairs) @ extension).max(axis=0)
    across = _largest(off_facet * pairs * off_facet.mT).max(axis=0)
    reaches = (inward > slack * scales) | (across > (rounding + slack**2) * scales)
    # Pairs that the user lists need not be neighbours.
    reaches |= same.sum(axis=(1, 2)) < 2 * nodes.shape[1]
    # The other dofs follow the facet's mean, so their rounding gives a constant no energy.
    extension += off_facet * np.kron(np.full(same.shape[1:], 1 / nodes.shape[1]), identity)
    given, swapped = extension.mT @ pairs @ extension
    matrices = (given + swapped) / 2
    noise = rounding * scales
    # The two sides can cancel, as in a jump of the function. The entries off the facet, which
    # would be zero without rounding, show how much rounding is left then.
    measured = _ROUNDING * scales + _ROUNDING_RATIO * np.maximum(inward, across)
    matrices[_largest(matrices) < np.minimum(noise, measured)] = 0.0
    takes_sides = _largest(given - swapped) > slack * scales
    return FacetMatrices(cells, nodes, matrices, noise, reaches, takes_sides)
