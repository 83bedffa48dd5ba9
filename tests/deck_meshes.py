"""What tests measure on the mesh of a deck: volumes, facets, and the flow between two ends."""

import collections
import itertools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

from dolfinx_gmsfem import fields

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}


def read_text(folder, text, comm=MPI.COMM_WORLD):
    """The deck with some text or bytes, written to a folder that all ranks share."""
    path = folder / "MODEL.DATA"
    if MPI.COMM_WORLD.rank == 0:
        path.write_bytes(text.encode() if isinstance(text, str) else text)
    MPI.COMM_WORLD.barrier()
    return fields.read_deck(path, comm)


def corners(deck):
    """The vertices of each local element."""
    return deck.mesh.geometry.x[deck.mesh.geometry.dofmaps[0]]


def summed(deck, keys, values):
    """The sum of the values with each key, over all ranks."""
    totals = collections.defaultdict(float)
    for part in deck.mesh.comm.allgather(list(zip(keys, values, strict=True))):
        for key, value in part:
            totals[key] += value
    return dict(totals)


def volumes(deck):
    """The volume of the tetrahedra in each cell (k, j, i)."""
    owned = deck.mesh.topology.index_map(3).size_local
    points = corners(deck)[:owned]
    sizes = abs(np.linalg.det(points[:, 1:] - points[:, :1])) / 6
    numbers = deck.index[:owned] @ [2**40, 2**20, 1]
    _, first, cell = np.unique(numbers, return_index=True, return_inverse=True)
    return summed(deck, map(tuple, deck.index[first].tolist()), np.bincount(cell, sizes))


def facets(deck):
    """The vertices of this rank's own facets, and the elements beside them: -1 on the boundary."""
    topology = deck.mesh.topology
    topology.create_connectivity(2, 3)
    owned = np.arange(topology.index_map(2).size_local, dtype=np.int32)
    links = topology.connectivity(2, 3)
    first, counts = links.offsets[owned], np.diff(links.offsets)[owned]
    second = np.where(counts == 2, links.array[first + counts - 1], -1)
    assert counts.max(initial=1) <= 2
    points = deck.mesh.geometry.x[mesh.entities_to_geometry(deck.mesh, 2, owned)]
    return points, np.column_stack([links.array[first], second])


def normals(points):
    """The area of triangles or parallelograms, times their unit normal."""
    spans = np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0])
    return spans / 2 if points.shape[1] == 3 else spans


def contacts(deck):
    """The area of the facets between each pair of cells (k, j, i), in ascending order."""
    points, elements = facets(deck)
    cells = deck.index[elements]
    between = (elements[:, 1] >= 0) & (cells[:, 0] != cells[:, 1]).any(axis=1)
    pairs = [tuple(sorted(map(tuple, pair))) for pair in cells[between].tolist()]
    return summed(deck, pairs, np.linalg.norm(normals(points[between]), axis=1))


def tensors(deck):
    """The effective permeability of each cell (k, j, i), on all ranks."""
    values = deck.permeability(effective=True).x.array.reshape(-1, 3, 3)
    own = dict(zip(map(tuple, deck.index.tolist()), values, strict=True))
    return dict(itertools.chain(*(part.items() for part in deck.mesh.comm.allgather(own))))


def end_conditions(deck, V, grid, axis):
    """Pressures of 1 and 0 on the outer walls of a grid's first and last slab along J or I."""
    topology, conditions = deck.mesh.topology, []
    points, elements = facets(deck)
    cells = deck.index[elements[:, 0]]
    for side, last in enumerate((0, grid.active.shape[axis] - 1)):
        chosen = np.flatnonzero((elements[:, 1] < 0) & (cells[:, axis] == last))
        # In the plane of each vertex, it must lie on the line between the wall's two pillars.
        _, j, i = cells[chosen].T
        step = np.array([0, 1])[:, None]
        pillars = grid.through_corners().pillars[
            (j + side, i + step) if axis == 1 else (j + step, i + side)
        ]
        top, run = pillars[:, :, None, 0], pillars[:, :, None, 1] - pillars[:, :, None, 0]
        ends = top + run * (points[chosen, :, 2:] - top[..., 2:]) / run[..., 2:]
        along = ends[1] - ends[0]
        off = abs(np.cross(along, points[chosen] - ends[0])[..., 2]) / (along**2).sum(axis=2)
        wall = chosen[off.max(axis=1, initial=0) < 1e-3].astype(np.int32)
        topology.create_connectivity(2, 3)
        conditions.append(fem.dirichletbc(1.0 - side, fem.locate_dofs_topological(V, 2, wall), V))
    return conditions


def darcy_forms(V, kappa):
    """Flow with no source. A trace of storage fixes the pressure in sealed compartments."""
    msh = V.mesh
    width = np.ptp(np.vstack(msh.comm.allgather(msh.geometry.x)), axis=0).max()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    storage = fem.Constant(msh, 1e-7 / width**2)
    a = (ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) + storage * u * v) * ufl.dx
    return a, fem.Constant(msh, 0.0) * v * ufl.dx


def fine_solution(a, L, bcs):
    """DOLFINx's solution, and its energy: the flow, for a unit drop of pressure."""
    problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="deck_")
    uh = problem.solve()
    matrix = petsc.assemble_matrix(problem.a)
    matrix.assemble()
    return uh, uh.x.petsc_vec.dot(matrix @ uh.x.petsc_vec)


def flow(deck, grid, axis, degree=1):
    """The flow between the two ends along J or I, with the effective tensor."""
    V = fem.functionspace(deck.mesh, ("Lagrange", degree))
    a, L = darcy_forms(V, deck.permeability(effective=True))
    return fine_solution(a, L, end_conditions(deck, V, grid, axis))[1]
