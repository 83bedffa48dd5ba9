"""The multiscale partition of unity, and the mass weight made of a partition's gradients.

Vertices that lie far apart share a colour, and their functions share one fine vector. So a
few global vectors hold the whole partition.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import describe_point, row_of
from ..fine.nodes import FineNodes
from ..parallel import anywhere, as_vec, multiply, shared_errors
from .grid import CoarseGrid
from .hats import Hats, locate


def _colours(grid: CoarseGrid) -> np.ndarray:
    """Return a colour for each vertex, such that no two of one colour share a neighbour."""
    near = grid.adjacency @ grid.adjacency
    colours = np.full(len(grid.points), -1)
    for vertex in range(len(colours)):
        taken = colours[row_of(near, vertex)]
        colours[vertex] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return colours


def _refuse_unless_nested(fine: FineNodes, grid: CoarseGrid, hats: Hats) -> None:
    """Raise ValueError on all ranks if a fine cell crosses a coarse facet.

    Args:
        fine: The nodes of the fine space.
        grid: The coarse grid.
        hats: Its hats at the fine nodes.
    """
    with shared_errors(fine.comm):
        midpoints = fine.points[fine.cells].mean(axis=1)
        corners = grid.cells[locate(grid, midpoints).cells]
        for nodes in fine.cells.T:
            known = (grid.cells[hats.cells[nodes]][:, :, None] == corners[:, None, :]).any(axis=2)
            astride = np.flatnonzero((~known & (hats.values[nodes] > 0)).any(axis=1))
            if len(astride):
                raise ValueError(
                    'partition_of_unity="multiscale" needs a coarse grid that is nested in the '
                    f"fine mesh, but the fine cell at {describe_point(midpoints[astride[0]])} "
                    'crosses a coarse facet. Align the grids, or use "linear".'
                )


def multiscale_partition(
    fine: FineNodes, grid: CoarseGrid, hats: Hats, matrix: PETSc.Mat
) -> np.ndarray:
    """Return the hats made harmonic inside each coarse cell. Collective.

    Args:
        fine: The nodes of the fine space.
        grid: The coarse grid.
        hats: Its hats at the fine nodes.
        matrix: The fine matrix, without boundary conditions.

    Returns:
        Shape (nodes, corners of a coarse cell, components).
    """
    _refuse_unless_nested(fine, grid, hats)
    bs = fine.block_size
    owned = fine.index_map.size_local
    linear = hats.values[:owned]
    colours = _colours(grid)
    corner_colours = colours[grid.cells[hats.cells[:owned]]]
    skeleton = np.repeat((linear == 0).any(axis=1), bs)
    # With the skeleton fixed, the matrix falls into one block for each coarse cell.
    blocks = matrix.copy()
    blocks.zeroRowsColumns(
        (np.flatnonzero(skeleton) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    )
    solver = PETSc.KSP().create(fine.comm)
    solver.setOperators(blocks)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    values = np.repeat(linear[:, :, None], bs, axis=2)
    change = np.zeros(fine.owned_size)
    for colour in range(colours.max() + 1):
        chosen = corner_colours == colour
        for component in range(bs):
            hat = np.zeros((owned, bs))
            hat[:, component] = (linear * chosen).sum(axis=1)
            load = np.where(skeleton, 0.0, -multiply(matrix, hat.ravel()))
            with as_vec(load, fine.comm) as b, as_vec(change, fine.comm) as x:
                solver.solve(b, x)
            values[:, :, component] += chosen * change[component::bs, None]
    failed = solver.getConvergedReason() < 0
    solver.destroy()
    blocks.destroy()
    # A reaction term makes the sum less than one.
    sums = values.sum(axis=1, keepdims=True)
    if anywhere(fine.comm, failed or not np.all(sums > 1e-6)):
        raise ValueError(
            'partition_of_unity="multiscale" breaks down for this form: its harmonic functions '
            'vanish or are not unique inside a coarse cell. Use "linear".'
        )
    return fine.from_owners(values / sums)


def gradient_weight(
    fine: FineNodes, grid: CoarseGrid, hats: Hats, partition: np.ndarray
) -> ufl.core.expr.Expr:
    """Return H^2 times the sum of |grad chi|^2, with H the mean length of the coarse edges.

    Args:
        fine: The nodes of the fine space.
        grid: The coarse grid.
        hats: Its hats at the fine nodes.
        partition: Chi, shape (nodes, corners of a coarse cell, components).
    """
    colours = _colours(grid)
    element = fine.V.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    space = fem.functionspace(fine.V.mesh, scalar)
    # The same element gives the same nodes cell by cell, whatever their numbering.
    nodes = np.zeros(len(fem.Function(space).x.array), dtype=np.int64)
    nodes[space.dofmap.list] = fine.V.dofmap.list
    corner_colours = colours[grid.cells[hats.cells[nodes]]]
    values = partition[nodes].mean(axis=2)
    ends = [1, 2, 3] if grid.cell_name == "tetrahedron" else [1, 2, 4][: fine.gdim]
    edges = grid.points[grid.cells[:, ends]] - grid.points[grid.cells[:, :1]]
    length = np.linalg.norm(edges, axis=2).mean()
    weight = 0
    for colour in range(colours.max() + 1):
        chi = fem.Function(space)
        chi.x.array[:] = length * (values * (corner_colours == colour)).sum(axis=1)
        weight += ufl.inner(ufl.grad(chi), ufl.grad(chi))
    return weight
