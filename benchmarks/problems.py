"""The benchmark problems. Each has a tiny version, which compiles its forms beforehand."""

import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

MASKS = Path(__file__).parent.parent / "tests/reference/masks.npz"
SPE10_CELL = np.array([20.0, 10.0, 2.0])


@dataclass
class Problem:
    """-div(kappa grad u) = f on a grid with a cell for each value of kappa."""

    values: np.ndarray
    a: ufl.Form
    L: ufl.Form
    f: fem.Constant
    bcs: list[fem.DirichletBC]
    coarse: tuple[int, ...]
    method: gms.Method

    @property
    def V(self) -> fem.FunctionSpace:
        return self.a.arguments()[0].ufl_function_space()

    @property
    def dofs(self) -> int:
        return self.V.dofmap.index_map.size_global


def stiffness(V: fem.FunctionSpace, values: np.ndarray) -> ufl.Form:
    """The form of a field."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return gms.fields.on_mesh(V.mesh, values) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def unit_load(V: fem.FunctionSpace) -> ufl.Form:
    """The load f = 1."""
    return ufl.TestFunction(V) * ufl.dx


def _problem(
    msh: mesh.Mesh, values: np.ndarray, f: float, sides: bool, coarse: tuple, method: gms.Method
) -> Problem:
    V, dim = fem.functionspace(msh, ("Lagrange", 1)), msh.topology.dim - 1
    length = msh.comm.allreduce(msh.geometry.x[:, 0].max(initial=0), op=MPI.MAX)
    facets = mesh.locate_entities_boundary(
        msh, dim, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], length) | (not sides)
    )
    g, load = fem.Function(V), fem.Constant(msh, f)
    g.interpolate(lambda x: 1 - x[0] / length if sides else x[0])
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, facets))]
    L = load * ufl.TestFunction(V) * ufl.dx
    return Problem(values, stiffness(V, values), L, load, bcs, coarse, method)


def plane(n: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Problem:
    """Channels at contrast 1e6, with 20 x 20 cells a coarse cell; f = 1, and u = x all round."""
    masks = np.load(MASKS)
    if f"channels_{n}" in masks:
        values = np.where(masks[f"channels_{n}"], 1e6, 1.0)
    else:
        values = gms.fields.channels((n, n), 1e6)
    msh = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    return _problem(msh, values, 1.0, False, (max(n // 20, 1),) * 2, gms.Method())


def solid(values: np.ndarray, coarse: tuple, layers: int, cell: np.ndarray = SPE10_CELL) -> Problem:
    """A pressure drop along x through a block of hexahedra."""
    counts = values.shape[::-1]
    corners = [np.zeros(3), cell * counts]
    msh = mesh.create_box(MPI.COMM_WORLD, corners, counts, mesh.CellType.hexahedron)
    return _problem(msh, values, 0.0, True, coarse, gms.Method(oversampling=layers))


def spe10() -> np.ndarray:
    """The permeability of SPE10 model 2, from the folder that GMSFEM_DATA names."""
    if "GMSFEM_DATA" not in os.environ:
        raise SystemExit("Set GMSFEM_DATA to a folder with spe10_model2_kx.npz or spe_perm.dat.")
    folder = Path(os.environ["GMSFEM_DATA"])
    packed = folder / "spe10_model2_kx.npz"
    return gms.fields.read(packed if packed.exists() else folder / "spe_perm.dat", (85, 220, 60))


def tiny(gdim: int) -> Problem:
    """A problem with the same forms, and next to no work."""
    return plane(8) if gdim == 2 else solid(np.ones((2, 2, 2)), (1, 1, 1), 1)
