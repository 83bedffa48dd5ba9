"""The user's forms as they stand: the fine matrix, its null space and its local solves."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..fine.affine_operator import AffineOperator
from ..fine.cell_checks import check_cells
from ..fine.forms import Forms
from ..parallel import anywhere, dot, multiply, shared_errors, total
from ..space.decomposition import Decomposition
from ..space.parametric.parameters import is_surely_positive, is_trained_for, weights_of
from ..space.row_window import multiply_columns
from ..space.schwarz import SchwarzOperator
from .levels import Levels
from .null_space import NullSpace

# The relative error of a matrix entry, as far as it adds up: about half the unit roundoff.
MATRIX_ROUNDING = 5e-17


@dataclass(eq=False)
class Operator:
    """A weighted sum of terms. Vectors are arrays of owned entries, and members are collective.

    Attributes:
        decomposition: The patches, and the terms that the space was built for.
        terms: The assembled terms, which are others if a coefficient has changed since.
        theta: Their weights.
        in_range: Whether the weights lie in the range that the space was trained for.
        null_spaces: The null spaces found so far, by which weights are not zero.
        is_as_built: Whether ``terms`` are the very ones that the space was built for.
        stale: Whether their values differ from those.
        reactive: Whether the sum has a mass, reaction or Robin term.
    """

    decomposition: Decomposition
    terms: AffineOperator
    theta: np.ndarray
    in_range: bool = True
    null_spaces: dict[bytes, NullSpace] = field(default_factory=dict)

    def __post_init__(self) -> None:
        built = self.decomposition
        self.fine = self.terms.fine
        self.comm = self.fine.comm
        self.training = built.training
        self._layout = built.layout
        self.is_as_built = self.terms is built.terms
        nodes = self.fine.index_map.size_global
        self.stale = not self.terms.findings.matches(built.terms.findings.fingerprint, nodes)
        self.reactive = bool(np.any(self.terms.reactive & (self.theta != 0)))
        unweighted = self.theta.tolist() == [1.0]
        self._matrix = self.terms.matrices[0] if unweighted else None
        self._is_built_matrix = self.is_as_built and unweighted

    @classmethod
    def as_built(cls, built: Decomposition) -> "Operator":
        """The operator that a space was built for."""
        return cls(built, built.terms, built.training.reference)

    def with_forms(self, forms: Forms) -> "Operator":
        """The operator of other forms, or of new values of the coefficients."""
        # With parameters, each one is checked when it comes.
        positive = {} if self.decomposition.theta else {"a": self.theta}
        terms = AffineOperator(self.fine, forms, positive, before=self.terms if positive else None)
        return Operator(self.decomposition, terms, self.theta, self.in_range)

    def as_now(self) -> "Operator":
        """This operator, or the new one if a coefficient or the mesh has changed."""
        return self.with_forms(self.terms.forms) if self.terms.changed() else self

    def with_weights(self, theta: np.ndarray, in_range: bool = True) -> "Operator":
        """The operator of weights that are known to keep the form positive."""
        if np.array_equal(theta, self.theta) and in_range == self.in_range:
            return self
        return dataclasses.replace(self, theta=theta, in_range=in_range)

    def at(self, mu: Any) -> "Operator":
        """The operator of a parameter, if the form is positive for it."""
        comm = self.comm
        training = self.training
        with shared_errors(comm):
            theta = weights_of(self.decomposition.theta, mu, len(training.sizes))
        if anywhere(comm, not np.array_equal(theta, comm.bcast(theta))):
            raise ValueError("mu must be the same on every rank. Seed random samples alike.")
        in_range = not anywhere(comm, not is_trained_for(training, mu, theta)) and not self.stale
        positive = self.terms.findings.semidefinite.all() and np.all(theta > 0)
        if self.stale or not (positive or (in_range and is_surely_positive(training, theta))):
            check_cells(self.fine, self.terms.forms, {f"The form at mu = {mu!r}": theta})
        return self.with_weights(theta, in_range)

    @functools.cached_property
    def diagonal(self) -> tuple[np.ndarray, float]:
        """A bound on the diagonal, and the contrast: its largest entry over its least."""
        return self.terms.diagonal(self.theta)

    @functools.cached_property
    def null_space(self) -> NullSpace:
        """The constants and rigid-body modes that nothing holds."""
        present = (self.theta != 0).tobytes()
        if present not in self.null_spaces:
            rigid_modes = self.terms.null_vectors(self.theta, self._layout.fixed)
            self.null_spaces[present] = NullSpace(self.fine, rigid_modes)
        return self.null_spaces[present]

    @functools.cached_property
    def levels(self) -> Levels:
        """The constants and rigid-body modes that only a mass, reaction or Robin term resists."""
        return Levels(self.terms, self.theta, self._layout.fixed)

    @functools.cached_property
    def has_mass(self) -> bool:
        """Whether a term without derivatives acts on most dofs, as in a time step."""
        if not self.reactive:
            return False
        reached = np.count_nonzero(self.terms.reaction(self.theta, np.ones(self.fine.owned_size)))
        return bool(2 * total(self.comm, reached) > self.fine.size)

    @property
    def matrix(self) -> PETSc.Mat:
        """The fine matrix, without boundary conditions."""
        if self._matrix is None:
            self._matrix = self.terms.combined(self.theta)
        return self._matrix

    @functools.cached_property
    def schwarz(self) -> SchwarzOperator:
        """The local solves with this operator on the patches."""
        if self._is_built_matrix:
            return self.decomposition.schwarz
        return SchwarzOperator(self._layout, self.matrix)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Multiply a vector, or columns, by the fine matrix."""
        if x.ndim == 2:
            return multiply_columns(self.comm, self.matrix, x)
        if self._matrix is None:
            return self.terms.apply(self.theta, x)
        # The copy pays after some thirty products, which a changed coefficient may never see.
        if self.fine.block_size > 1 and self._is_built_matrix:
            return multiply(self.terms.first_by_nodes, x)
        return multiply(self._matrix, x)

    def flux_energy(self, x: np.ndarray, energy: float) -> float:
        """The part of a function's energy that is in the terms with derivatives, if any."""
        if not (self.reactive and self.levels.has_derivatives):
            return energy
        return abs(dot(self.comm, x, self.terms.stiffness(self.theta, x)))

    def unfixed(self, load: np.ndarray) -> np.ndarray:
        """A load without its Dirichlet entries, and balanced. The argument is overwritten."""
        load[self._layout.fixed_dofs] = 0.0
        return self.null_space.balanced(load)
