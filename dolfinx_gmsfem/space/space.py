"""The multiscale space that users hold."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from ..arguments import whole_number
from ..arrays import ranges
from ..coarse.layout import Layout
from ..fine.checks import check_coefficients, check_space
from ..fine.matrices import copied
from ..fine.nodes import as_conditions
from ..fine.rhs import Load
from ..local.block import truncated
from ..local.method import Method, eigenproblems
from ..parallel import Window, anywhere, shared_errors, total
from ..runtime import Unpicklable, exclusive
from ..selection import select
from .offline import Offline
from .parametric.parameters import describe_range
from .storage import records


def matching_conditions(layout: Layout, bcs: Any) -> list[fem.DirichletBC]:
    """Check that some conditions fix the dofs that a space was built for."""
    conditions = as_conditions(bcs)
    fine = layout.fine
    fixed = fine.dirichlet_dofs(conditions)
    if anywhere(fine.comm, not np.array_equal(fixed, layout.fixed)):
        now, then = total(fine.comm, [fixed.sum(), layout.fixed.sum()])
        raise ValueError(
            f"bcs fixes other Dirichlet dofs ({now}) than the space was built for ({then}). "
            "Pass conditions on the same dofs, with any values, or build a new space."
        )
    return conditions


class MultiscaleSpace(Unpicklable):
    """A coarse space, from `multiscale_space`, `parametric_space` or `load_space`.

    Methods are collective. A vertex is given as a row of `vertices`, or as a point near one.
    A space does not change, so any number of problems can share it.

    Raises:
        ValueError: From a method, for a vertex, form or function that is not of this space.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> len(space.vertices), space.prolongation.getSize() == (17 * 17, space.dim)
        (4, True)
        >>> first_mode = space.basis_function((0.25, 0.25), 0)
    """

    def __init__(self, offline: Offline) -> None:
        self._offline = offline
        self._basis = offline.basis
        self._layout = offline.layout
        self._fine = offline.fine
        self._grid = offline.grid

    @property
    def dim(self) -> int:
        """The number of coarse unknowns."""
        return self._basis.dim

    @property
    def lambda_star(self) -> float:
        """The least eigenvalue left out of the first eigenproblem, or infinity."""
        return float(self._offline.left_out.lambda_star)

    @property
    def tol(self) -> float | None:
        """The relative energy error that solves keep, or None for ``modes`` and ``threshold``."""
        return self._offline.tol

    @property
    def method(self) -> Method:
        """The variant of the method."""
        return self._offline.method

    @property
    def prolongation(self) -> PETSc.Mat:
        """The matrix P, with a row for each fine dof and a column for each basis function.

        It is zero on the Dirichlet dofs. The first access assembles it, which is collective and
        takes memory of its own.
        """
        return self._basis.prolongation

    @property
    def vertices(self) -> np.ndarray:
        """All coarse vertices, or centres of subdomains, as points. The same on every rank."""
        return self._grid.points.copy()

    @property
    def counts(self) -> np.ndarray:
        """The number of basis functions on the patch of each of `vertices`."""
        return self._basis.sizes.copy()

    @functools.cached_property
    def _coarse(self) -> tuple[fem.FunctionSpace, np.ndarray]:
        return self._grid.function_space(max(1, int(self._basis.sizes.max())))

    @property
    def coarse_space(self) -> fem.FunctionSpace:
        """A space with a node for each vertex, and a component for each of its basis functions.

        It is P1 on a coarse grid. For subdomains it is DG0, on a small box about each vertex.
        The components that a vertex does not use are zero.
        """
        return self._coarse[0]

    @functools.cached_property
    def _slots(self) -> Window:
        """Where this rank's coarse unknowns stand in a function of `coarse_space`."""
        basis = self._basis
        dofmap = self.coarse_space.dofmap
        vertices = self._coarse[1]
        nodes = np.zeros(len(basis.sizes), dtype=np.int64)
        nodes[vertices.ravel()] = dofmap.index_map.local_to_global(dofmap.list.ravel())
        nodes = total(basis.comm, nodes, MPI.MAX)[basis.vertices]
        slots = ranges(nodes * dofmap.bs, basis.sizes[basis.vertices])
        return Window(basis.comm, dofmap.index_map.size_local * dofmap.bs, slots)

    @exclusive
    def prolong(self, c: fem.Function | PETSc.Vec) -> fem.Function:
        """The fine function P c, for a function of `coarse_space` or a vector of size `dim`."""
        if isinstance(c, PETSc.Vec):
            if anywhere(self._basis.comm, c.getLocalSize() != self._basis.owned_size):
                raise ValueError("c must have the layout of prolongation.createVecRight().")
            values = c.array_r.copy()
        elif not isinstance(c, fem.Function):
            raise TypeError(f"c must be a Function in coarse_space, not {type(c).__name__}.")
        elif c.function_space != self.coarse_space:
            raise ValueError("c must be a Function in this space's coarse_space.")
        else:
            values = self._slots.read(c.x.array[: self._slots.owned_size])
        return self._fine.function(self._basis.prolong(values))

    @exclusive
    def restrict(self, L: ufl.Form | PETSc.Vec) -> PETSc.Vec:
        """The coarse vector P^T b of a linear form or an assembled vector."""
        values = self._basis.restrict(Load(self._fine, L, "L").values())
        return PETSc.Vec().createWithArray(values, (len(values), self.dim), comm=self._basis.comm)

    @exclusive
    def project(self, form: ufl.Form) -> PETSc.Mat:
        """The coarse matrix P^T M P of any bilinear form on the fine space."""
        check_space(form, "form", self._fine.V)
        check_coefficients(form, "form", self._fine.V)
        assembled = petsc.assemble_matrix(self._fine.compiler.form(form))
        assembled.assemble()
        matrix = copied(assembled, self._fine.comm)
        assembled.destroy()
        return self._basis.project_any(matrix)

    @exclusive
    def lift(self, bcs: Sequence[fem.DirichletBC]) -> fem.Function:
        """The function with these Dirichlet values to which solutions add P c."""
        dofs = self._layout.fixed_dofs
        terms = self._offline.decomposition.terms
        values = self._fine.dirichlet_values(matching_conditions(self._layout, bcs), dofs)
        owned = np.add(*self._offline.lift(terms, values))
        owned[dofs] = values
        return self._fine.function(owned, "lift")

    def eigenvalues(self, vertex: Any, eigenproblem: str | None = None) -> np.ndarray:
        """The finite eigenvalues computed at a vertex, ascending, with some that were left out.

        There are none if its patch covers the whole mesh, and so has no artificial boundary.

        Args:
            vertex: An index or a point.
            eigenproblem: Which of the method's eigenproblems. By default, the first.
        """
        layout = self._layout
        names = eigenproblems(self.method)
        if eigenproblem not in (None, *names):
            raise ValueError(f"eigenproblem must be one of {names}, not {eigenproblem!r}.")
        vertex = self._grid.vertex(vertex)
        which = names.index(eigenproblem or names[0])
        if layout.owners[vertex] < 0:
            return np.empty(0)
        index = layout.patch_index(vertex)
        values = None if index is None else self._offline.blocks[index].eigenvalues[which]
        values = np.array(layout.comm.bcast(values, root=layout.owners[vertex]))
        return values[np.isfinite(values)]

    @exclusive
    def basis_function(self, vertex: Any, k: int) -> fem.Function:
        """A column of P, as a fine function.

        It is the partition of unity function times a mode, made orthonormal in energy to those
        before it. The modes of the eigenproblem come first, and then the source modes.

        Args:
            vertex: An index or a point.
            k: The number of the function among those of that vertex.
        """
        layout = self._layout
        basis = self._basis
        vertex = self._grid.vertex(vertex)
        if whole_number("k", k, 0) >= basis.sizes[vertex]:
            raise ValueError(
                f"k must be below {basis.sizes[vertex]}, the number of basis functions of "
                f"vertex {vertex}, not {k}."
            )
        values = np.zeros(len(layout.global_dofs))
        index = layout.patch_index(vertex)
        if index is not None:
            values[layout.dofs(layout.patches[index].support)] = basis.blocks[index].values[:, k]
        return self._fine.function(layout.window.add(values), f"basis_{vertex}_{k}")

    def truncate(self, *, modes: Any = None, threshold: Any = None) -> "MultiscaleSpace":
        """A subspace with fewer modes, which takes no local solves. Give one of the arguments.

        Args:
            modes: The number of modes on each patch.
            threshold: The eigenvalue below which modes are kept.
        """
        if (modes is None) == (threshold is None):
            raise ValueError("Give one of modes and threshold.")
        if self._offline.parametric and self.tol is not None:
            raise ValueError("A parametric space built with tol cannot be cut down. Use Online.")
        selection = select(None, modes, threshold, eigenproblems(self.method))
        limits = selection.limits(eigenproblems(self.method))
        with shared_errors(self._basis.comm):
            blocks = [truncated(block, limits) for block in self._offline.blocks]
        offline = dataclasses.replace(self._offline, selection=selection, blocks=blocks)
        offline.left_out.warn()
        return MultiscaleSpace(offline)

    def save(self, path: str | os.PathLike) -> None:
        """Write the space to one file, which `load_space` reads on any number of ranks."""
        records.save(self._offline, path)

    def __repr__(self) -> str:
        counts = self._basis.sizes[self._basis.sizes > 0]
        training = self._offline.decomposition.training
        spread = f"{counts.min()} to {counts.max()}, mean {counts.mean():.1f}" if self.dim else "0"
        return (
            f"MultiscaleSpace of dimension {self.dim} "
            f"({self._fine.size} fine dofs)\n"
            f"  modes a vertex, with source modes: {spread}\n"
            f"  Lambda* = {self.lambda_star:.4g}"
            + ("" if self.tol is None else f", tol = {self.tol:g}")
            + (f"\n  {describe_range(training)}" if self._offline.parametric else "")
        )


# Public members are supported for good, so the package opens a space through these two.
def coarse_function(space: MultiscaleSpace, values: np.ndarray) -> fem.Function:
    """This rank's coarse unknowns as a function of a space's `coarse_space`."""
    function = fem.Function(space.coarse_space, name="coefficients")
    slots = space._slots  # noqa: SLF001
    function.x.array[: slots.owned_size] = slots.add(values)
    function.x.scatter_forward()
    return function


def offline_of(space: Any) -> Offline:
    """Check the argument ``space``, and open it for the solvers."""
    if not isinstance(space, MultiscaleSpace):
        raise TypeError(
            f"space must be a MultiscaleSpace, not {type(space).__name__}. "
            "Make one with multiscale_space or parametric_space."
        )
    return space._offline  # noqa: SLF001
