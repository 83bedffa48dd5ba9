"""Problems with wells, penalties and fractures, and the operator of some forms."""

import numpy as np
import ufl
from cases import QUAD, WORLD, Case, assembled, channels, diffusion, dirichlet, gathered
from dolfinx import fem, mesh
from scipy.sparse import linalg

from dolfinx_gmsfem.fine.affine_operator import AffineOperator
from dolfinx_gmsfem.fine.compiler import Compiler
from dolfinx_gmsfem.fine.forms import Forms
from dolfinx_gmsfem.fine.nodes import FineNodes

GHOSTS = mesh.GhostMode.shared_facet


def tangential(w):
    n, g = ufl.FacetNormal(w.ufl_function_space().mesh)("+"), ufl.avg(ufl.grad(w))
    return ufl.dot(g, ufl.Identity(len(n)) - ufl.outer(n, n))


class Fractured(Case):
    """Tag 1 is the plane x = 1/2. Tag 2 crosses it, ends in the rock, and has boundary facets."""

    def __init__(self, msh, conductivity=1e4, element=("Lagrange", 1), aperture=("DG", 0)):
        dim, V = msh.topology.dim - 1, fem.functionspace(msh, element)
        first = mesh.locate_entities(msh, dim, lambda x: np.isclose(x[0], 0.5))
        second = mesh.locate_entities(
            msh, dim, lambda x: (np.isclose(x[1], 0.25) & (x[0] > 0.24)) | np.isclose(x[0], 1)
        )
        facets = np.union1d(first, second)
        self.tags = mesh.meshtags(msh, dim, facets, 1 + np.isin(facets, second).astype(np.int32))
        self.dS, self.conductivity = (
            ufl.dS(subdomain_data=self.tags),
            fem.Constant(msh, conductivity),
        )
        kappa, self.k = (fem.Function(fem.functionspace(msh, e)) for e in (("DG", 0), aperture))
        kappa.interpolate(lambda x: np.exp(np.sin(20 * x[0] * x[1])))
        self.k.interpolate(lambda x: 2 + np.sin(9 * x[0] + 5 * x[1] + x[2]))
        self.u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.along = ufl.inner(tangential(self.u), tangential(v))
        self.rock = kappa * ufl.inner(ufl.grad(self.u), ufl.grad(v)) * ufl.dx
        flow = self.conductivity * self.along
        self.network = ufl.avg(self.k) * flow * self.dS(1) + flow * self.dS((1, 2))
        w, values = (v[0], lambda x: x[:2] * x[1]) if v.ufl_shape else (v, lambda x: x[1])
        bc = dirichlet(V, values, lambda x: np.isclose(x[0], 0))[0]
        L = w * ufl.dx + ufl.avg(w) * self.dS(2)
        super().__init__(V, self.rock + self.network, L, [bc], kappa)

    def solved_for(self, load):
        """SciPy's solution for a vector, with zero boundary values."""
        marks, result = fem.Function(self.V), fem.Function(self.V)
        marks.x.array[self.bcs[0].dof_indices()[0]] = 1
        free, values = gathered(marks) == 0, np.concatenate(WORLD.allgather(load.array))
        values[free] = linalg.spsolve(assembled(self.a)[free][:, free], values[free])
        result.x.petsc_vec.array[:] = (values * free)[slice(*load.getOwnershipRange())]
        result.x.scatter_forward()
        return result


def square(n=16, comm=WORLD, ghost_mode=GHOSTS, **options):
    return Fractured(mesh.create_unit_square(comm, n, n, QUAD, ghost_mode=ghost_mode), **options)


def operator(*forms):
    fine = FineNodes(forms[0].arguments()[0].ufl_function_space(), Compiler())
    return AffineOperator(fine, Forms(fine.compiler, forms, ["a"] * len(forms)), {})


class Wells(Case):
    """Wells at given pressures, at random vertices of a field of channels."""

    def __init__(self, seed, comm=WORLD, n=16):
        rock, rng = channels(n, comm=comm), np.random.default_rng(seed)
        msh, V, u, v = rock.V.mesh, rock.V, ufl.TrialFunction(rock.V), rock.v
        chosen = rng.random((n + 1, n + 1)) < 0.04
        vertices = mesh.locate_entities(msh, 0, lambda x: chosen[*np.rint(n * x[:2]).astype(int)])
        dP = ufl.Measure("dP", msh, subdomain_data=mesh.meshtags(msh, 0, np.sort(vertices), 1))(1)
        self.index, pressure = fem.Function(V), fem.Function(V)
        self.index.interpolate(lambda x: 10 ** rng.uniform(-1, 6) * (1 + x[0]))
        pressure.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1]))
        self.rock, self.wells = rock.a, self.index * u * v * dP
        L = self.index * pressure * v * dP
        super().__init__(V, self.rock + self.wells, L, rock.bcs if seed % 2 else [], rock.kappa)

    def flux_error(self, uh):
        return self.error(uh, self.fine(), self.rock)


def penalized(n=16):
    """Boundary values by a penalty of 1e20, and the form without it."""
    case = diffusion(mesh.create_unit_square(WORLD, n, n, QUAD), np.ones((n, n)), where=None)
    penalty, x, rock = fem.Constant(case.V.mesh, 1e20), ufl.SpatialCoordinate(case.V.mesh), case.a
    case.a += penalty * ufl.TrialFunction(case.V) * case.v * ufl.ds
    case.L += penalty * x[0] * case.v * ufl.ds
    return case, rock
