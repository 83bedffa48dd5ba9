"""One implicit Euler step as the user wrote it, checked and taken apart into matrices."""

import collections
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl.algorithms import compute_form_data, expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ...arrays import describe_point
from ...fine.matrices import copied, diagonal_of
from ...fine.rhs import Load
from ...parallel import anywhere, multiply, shared_errors, total
from ...problems.opening import written
from ...problems.problem import Problem
from ...solvers.operator import Operator

INSTEAD = "For such a step, solve the LinearProblem in a loop."
# The share by which the mass term of L may exceed that of a. Two quadrature rules for one smooth
# coefficient differ by less. The error bound allows for what is found.
_LARGEST_EXCESS = 5e-4
# Two ways to assemble one vector agree to this share of its largest entry.
_AGREEMENT = 1e-9
# The share of a diagonal entry of the step's matrix that may be rounding.
_ROUNDING = 1e-13


def reads(form: Any, function: fem.Function) -> bool:
    """Whether a form holds a function, or a view of its values. Collective."""
    held = form.coefficients() if isinstance(form, ufl.Form) else ()
    shared = any(
        other is function or np.may_share_memory(other.x.array, function.x.array) for other in held
    )
    return anywhere(function.function_space.mesh.comm, shared)


def _nodes(form: ufl.Form, kind: type) -> list[Any]:
    """The subexpressions of a form that are of one UFL class."""
    nodes = (node for term in form.integrals() for node in unique_pre_traversal(term.integrand()))
    return [node for node in nodes if isinstance(node, kind)]


def _with_explicit_degrees(form: ufl.Form) -> ufl.Form:
    """A form with FFCx's choice of quadrature degree written into each of its integrals.

    FFCx chooses one degree for all terms on a domain, so a part of the form would get a lower one.
    """
    groups = collections.defaultdict(list)
    for term in form.integrals():
        domain = (term.ufl_domain(), term.integral_type(), term.subdomain_id())
        groups[domain, repr(term.metadata())].append(term)
    terms = []
    for group in groups.values():
        metadata = dict(group[0].metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            data = compute_form_data(ufl.Form(group), do_apply_integral_scaling=True)
            parts = [part for domain in data.integral_data for part in domain.integrals]
            degrees = [np.max(part.metadata()["estimated_polynomial_degree"]) for part in parts]
            metadata["quadrature_degree"] = int(max(degrees, default=0))
        terms += [term.reconstruct(metadata=metadata) for term in group]
    return ufl.Form(terms)


def _mass_form(L: Any, previous: fem.Function) -> ufl.Form:
    """The bilinear form by which a load depends on the last state.

    Raises:
        ValueError: If the load is not affine in that state, or holds its derivatives.
    """
    absent = (
        "L does not depend on previous. Write the step with the Function that holds the last "
        "state, as in L = (previous + dt * f) * v * dx, and pass that same Function."
    )
    if not isinstance(L, ufl.Form) or previous not in L.coefficients():
        raise ValueError(absent)
    trial = ufl.TrialFunction(previous.function_space)
    mass = expand_derivatives(ufl.derivative(_with_explicit_degrees(L), previous, trial))
    conditions = _nodes(L, ufl.classes.Condition)
    if previous in mass.coefficients() or any(
        previous in extract_coefficients(condition) for condition in conditions
    ):
        raise ValueError(f"L is not linear in previous. {INSTEAD}")
    if len(mass.arguments()) != 2:
        raise ValueError(absent)
    if any(isinstance(x.ufl_operands[0], ufl.Argument) for x in _nodes(mass, ufl.classes.Grad)):
        raise ValueError(
            "The step is not implicit Euler: a term of L with previous has derivatives, as in "
            f"Crank-Nicolson or an explicit scheme. Move that term to a. {INSTEAD}"
        )
    return mass


class ImplicitEulerStep:
    """The step K u = H previous + load, where K is the matrix of a. Construction is collective.

    Args:
        problem: The user's problem for one step.
        previous: The function in its L that holds the last state.
        operator: Its operator K, for the present coefficients.
        fixed_dofs: The owned Dirichlet dofs.

    Attributes:
        mass: The matrix H, without boundary conditions.
        load: The owned entries of L where ``previous`` is zero.
        boundary: The problem's values on the owned Dirichlet dofs.
        excess: The largest share by which H exceeds the terms of K that have no derivatives.

    Raises:
        ValueError: If the step is not implicit Euler for a linear problem.
    """

    mass: PETSc.Mat

    def __init__(
        self, problem: Problem, previous: fem.Function, operator: Operator, fixed_dofs: np.ndarray
    ) -> None:
        fine = self._fine = operator.fine
        given = written(problem)
        L = given.L
        compiler = given.compiler
        if reads(operator.terms.forms.ufl[0], previous):
            raise ValueError(f"a depends on previous, so the step is not linear. {INSTEAD}")
        mass = compiler.form(_mass_form(L, previous), given.entity_maps or ())
        assembled = petsc.assemble_matrix(mass)
        assembled.assemble()
        self.mass = copied(assembled, fine.comm)
        assembled.destroy()
        forms = (operator.terms.forms.ufl[0], L)
        if not _is_same(problem.u, previous) and any(reads(form, problem.u) for form in forms):
            raise ValueError(
                f"a or L holds the problem's solution u, which changes with each step. {INSTEAD}"
            )
        load = Load(fine, L, "L", compiler, given.entity_maps)
        self._read_data(load, given.bcs, previous, fixed_dofs)
        self.excess = self._checked_excess(operator, fixed_dofs)

    def _read_data(
        self, load: Load, bcs: Sequence[Any], previous: fem.Function, fixed_dofs: np.ndarray
    ) -> None:
        """Assemble L for a zero state, and test with a random one that H is all it lacks."""
        fine = self._fine
        kept = previous.x.array.copy()
        try:
            previous.x.array[:] = 0.0
            self.load = load.values()
            self.boundary = fine.dirichlet_values(bcs, fixed_dofs)
            # A state that is large enough for the rounding of the sources not to hide it.
            sizes = self._largest(self.load), self._largest(diagonal_of(self.mass))
            scale = 1.0 + (sizes[0] / sizes[1] if sizes[1] else 0.0)
            generator = np.random.default_rng(fine.comm.rank)
            state = scale * generator.standard_normal(fine.owned_size)
            fine.function(state, out=previous)
            found = load.values() - self.load
            boundary = fine.dirichlet_values(bcs, fixed_dofs)
        finally:
            previous.x.array[:] = kept
        if anywhere(fine.comm, not np.array_equal(boundary, self.boundary)):
            raise ValueError(
                "bcs takes its values from previous. Give the condition a Function of its own."
            )
        image = multiply(self.mass, state)
        allowed = _AGREEMENT * self._largest(image)
        if self._largest(found - image) > allowed:
            raise ValueError(
                "L is not linear in previous alone: it reads those values through another "
                f"Function too, such as one from previous.sub(). Use ufl.split. {INSTEAD}"
            )
        if self._largest(multiply(self.mass, state, transpose=True) - image) > allowed:
            raise ValueError(
                "The step is not implicit Euler: the terms of L with previous are not symmetric "
                f"in previous and v, as a mass term is. {INSTEAD}"
            )

    def _largest(self, values: np.ndarray) -> float:
        """The largest absolute entry of a distributed vector."""
        return float(total(self._fine.comm, np.abs(values).max(initial=0.0), MPI.MAX))

    def _checked_excess(self, operator: Operator, fixed_dofs: np.ndarray) -> float:
        """Compare the mass terms of a and L, by their diagonals and their row sums.

        Returns:
            The largest share by which that of L is the greater, or zero.
        """
        fine = self._fine
        terms = operator.terms
        theta = operator.theta
        if not operator.levels.has_derivatives:
            raise ValueError(f"a has no terms with derivatives to measure an error in. {INSTEAD}")
        diagonal = diagonal_of(operator.matrix)
        mass = diagonal_of(self.mass)
        reaction = diagonal - diagonal_of(terms.stiffness_matrices[0])
        excess = _share_above(mass, reaction + _ROUNDING * diagonal)
        if fine.block_size == 1 and fine.V.ufl_element().degree == 1:
            # A lumped mass term in a has a larger diagonal than its equal in L, but the same sums.
            ones = np.ones(fine.owned_size)
            sums = multiply(self.mass, ones)
            allowed = terms.reaction(theta, ones) + _ROUNDING * diagonal
            excess = np.maximum(excess, _share_above(sums, allowed))
        excess[fixed_dofs] = 0.0
        faults = {
            "is negative": mass < -_ROUNDING * diagonal,
            "is larger than the mass term of a": excess > _LARGEST_EXCESS,
        }
        with shared_errors(fine.comm):
            for fault, marked in faults.items():
                if marked.any():
                    place = describe_point(fine.points[marked.argmax() // fine.block_size])
                    raise ValueError(
                        f"The step is not implicit Euler: the term of L with previous {fault} at "
                        f"{place}. Give both the same coefficient and quadrature rule, and leave "
                        f"out older states and reactions that make the state grow. {INSTEAD}"
                    )
        if operator.null_space.count:
            raise ValueError(
                "A part of the mesh has neither storage nor a boundary condition, so the step does "
                "not determine its level. Give it one of them."
            )
        return self._largest(excess)


def _share_above(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The share of each positive value that lies above its limit, and zero elsewhere."""
    return np.maximum(values - limits, 0.0) / np.where(values > 0, values, np.inf)


def _is_same(first: fem.Function, second: fem.Function) -> bool:
    """Whether two functions share their values. Collective."""
    shared = first is second or np.may_share_memory(first.x.array, second.x.array)
    return anywhere(first.function_space.mesh.comm, shared)
