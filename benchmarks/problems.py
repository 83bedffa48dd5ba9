"""The benchmark problems. Each takes a size, and at a tiny one compiles its forms beforehand."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import spatial

import dolfinx_gmsfem as gms

WORLD = MPI.COMM_WORLD
MASKS = Path(__file__).parent.parent / "tests/reference/masks.npz"
SPE10_CELL = np.array([20.0, 10.0, 2.0])


@dataclass
class Problem:
    """A form, a load and a Dirichlet condition.

    Attributes:
        values: The coefficient, as an array over the bounding box, or for `balls` by cell.
        g: The Dirichlet values.
        hats: The best coarse grid that we know.
    """

    values: np.ndarray
    a: ufl.Form
    L: ufl.Form
    g: fem.Function
    bcs: list[fem.DirichletBC]
    hats: tuple[int, ...]

    @property
    def V(self) -> fem.FunctionSpace:
        return self.g.function_space

    @property
    def dofs(self) -> int:
        return self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs


def stiffness(V: fem.FunctionSpace, values: np.ndarray) -> ufl.Form:
    """The form of a field."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return gms.fields.on_mesh(V.mesh, values) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def _elasticity(V: fem.FunctionSpace, modulus: fem.Function) -> ufl.Form:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return modulus * (2 * strains + 1.5 * ufl.div(u) * ufl.div(v)) * ufl.dx


def _held(V: fem.FunctionSpace, where: object) -> tuple[fem.Function, list[fem.DirichletBC]]:
    g, facet = fem.Function(V), V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, facet, where)
    V.mesh.topology.create_connectivity(facet, facet + 1)
    return g, [fem.dirichletbc(g, fem.locate_dofs_topological(V, facet, facets))]


def _flow(msh: mesh.Mesh, values: np.ndarray, f: float, length: float, hats: tuple) -> Problem:
    """u = x / length: all round if there is a source, and otherwise on the two ends."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    g, bcs = _held(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], length) | bool(f))
    g.interpolate(lambda x: x[0] / length)
    L = fem.Constant(msh, f) * ufl.TestFunction(V) * ufl.dx
    return Problem(values, stiffness(V, values), L, g, bcs, hats)


def _channels(n: int) -> np.ndarray:
    masks = np.load(MASKS)
    if f"channels_{n}" in masks:
        return np.where(masks[f"channels_{n}"], 1e6, 1.0)
    return gms.fields.channels((n, n), 1e6)


def plane(n: int = 1000) -> Problem:
    """Channels at contrast 1e6 on n x n squares, with f = 1."""
    msh = mesh.create_unit_square(WORLD, n, n, mesh.CellType.quadrilateral)
    return _flow(msh, _channels(n), 1.0, 1.0, (max(n // 20, 1),) * 2)


def triangles(n: int = 340) -> Problem:
    """`plane` on the Delaunay triangles of (n + 1)^2 scattered points."""
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    inside = (points > 0) & (points < 1)
    points += inside * np.random.default_rng(0).uniform(-0.35, 0.35, points.shape) / n
    cells = spatial.Delaunay(points).simplices.astype(np.int64)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    given = slice(None if WORLD.rank == 0 else 0)
    msh = mesh.create_mesh(WORLD, cells[given], domain, points[given])
    return _flow(msh, _channels(320), 1.0, 1.0, (max(n // 20, 1),) * 2)


def _permeability() -> np.ndarray:
    if "GMSFEM_DATA" not in os.environ:
        raise SystemExit("Set GMSFEM_DATA to a folder with spe10_model2_kx.npz or spe_perm.dat.")
    folder = Path(os.environ["GMSFEM_DATA"])
    packed = folder / "spe10_model2_kx.npz"
    return gms.fields.read(packed if packed.exists() else folder / "spe_perm.dat", (85, 220, 60))


def spe10(n: int = 20) -> Problem:
    """A pressure drop along x through the last n layers of SPE10. Up to 8, a made-up cube."""
    values = _permeability()[-n:] if n > TINY else gms.fields.lognormal((n, n, n), 2.0, 0.3)
    counts, hats = values.shape[::-1], (12, 44, max(round(n / 40), 1)) if n > TINY else (2, 2, 1)
    msh = mesh.create_box(WORLD, [[0] * 3, SPE10_CELL * counts], counts, mesh.CellType.hexahedron)
    return _flow(msh, values, 0.0, SPE10_CELL[0] * counts[0], hats)


def elastic(n: int = 40) -> Problem:
    """A cube with balls 1e5 times as stiff, clamped at x = 0 and sheared at x = 1."""
    centres = (np.indices((n,) * 3).reshape(3, -1).T + 0.5) / n
    distances = spatial.KDTree(np.random.default_rng(0).random((100, 3))).query(centres)[0]
    values = np.where(distances < 0.06, 1e5, 1.0).reshape(n, n, n)
    msh = mesh.create_unit_cube(WORLD, n, n, n, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    a, v = _elasticity(V, gms.fields.on_mesh(msh, values)), ufl.TestFunction(V)
    L = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 1 - 1e-9, v[2], 0) * ufl.ds
    return Problem(values, a, L, *_held(V, lambda x: np.isclose(x[0], 0)), (max(n // 5, 1),) * 3)


def _separate_balls(count: int) -> np.ndarray:
    """The centre and radius of random balls in the unit cube that do not touch, as rows."""
    generator, found = np.random.default_rng(0), np.empty((0, 4))
    while len(found) < count:
        radius = generator.uniform(0.05, 0.09)
        centre = generator.uniform(radius + 0.02, 0.98 - radius, 3)
        if np.all(np.linalg.norm(found[:, :3] - centre, axis=1) > found[:, 3] + radius + 0.02):
            found = np.vstack([found, [*centre, radius]])
    return found


def _mesh_balls(n: int, path: Path) -> None:
    """Store gmsh's tetrahedra of size 1 / n, and which of them lie in a ball."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / n)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT, the fastest
    occ = gmsh.model.occ
    spheres = [(3, occ.addSphere(*ball)) for ball in _separate_balls(40 if n > TINY else 2)]
    parts = occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], spheres)[1]
    occ.synchronize()
    gmsh.model.mesh.generate(3)
    names, x, _ = gmsh.model.mesh.getNodes()
    tetrahedra, corners = gmsh.model.mesh.getElementsByType(4)
    in_balls = [gmsh.model.mesh.getElementsByType(4, part[0][1])[0] for part in parts[1:]]
    gmsh.finalize()
    order = np.argsort(names)
    cells = np.searchsorted(names[order], corners).reshape(-1, 4)
    inside = np.isin(tetrahedra, np.concatenate(in_balls))
    np.savez(path, points=x.reshape(-1, 3)[order], cells=cells, inside=inside)


def _balls(n: int, degree: int, shape: tuple[int, ...]) -> Problem:
    """Meshing takes longer than solving, so meshes are kept in the temporary folder."""
    path = Path(tempfile.gettempdir(), f"gmsfem_balls_{n}.npz")
    if WORLD.rank == 0 and not path.exists():
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        _mesh_balls(n, unfinished)
        unfinished.replace(path)
    WORLD.barrier()
    stored, given = np.load(path), slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    msh = mesh.create_mesh(WORLD, stored["cells"][given], domain, stored["points"][given])
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.x.array[:] = np.where(stored["inside"][msh.topology.original_cell_index], 1e4, 1.0)
    V = fem.functionspace(msh, ("Lagrange", degree, shape))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = _elasticity(V, kappa) if shape else kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(msh, np.ones(shape)), v) * ufl.dx
    hats = (max(n // 8, 1),) * 3
    return Problem(kappa.x.array, a, L, *_held(V, lambda x: np.isclose(x[0], 0)), hats)


def balls(n: int = 50) -> Problem:
    """A cube with 40 balls at contrast 1e4, on gmsh's tetrahedra, held at x = 0, with f = 1."""
    return _balls(n, 1, ())


def balls_quadratic(n: int = 23) -> Problem:
    """`balls` at degree 2."""
    return _balls(n, 2, ())


def balls_elastic(n: int = 33) -> Problem:
    """`balls` as elasticity, under a constant body force."""
    return _balls(n, 1, (3,))


def balls_large(n: int = 110) -> Problem:
    """`balls` with ten times the dofs."""
    return _balls(n, 1, ())


TINY = 8
_MAKERS = plane, spe10, triangles, elastic, balls, balls_quadratic, balls_elastic, balls_large
CASES = {make.__name__: make for make in _MAKERS}
