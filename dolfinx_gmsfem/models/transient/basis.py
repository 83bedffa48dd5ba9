"""A small global basis for time steps, which can be enriched and compressed."""

import dataclasses

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...parallel import anywhere, multiply, ranks_on_machine, total
from ...runtime import machine_memory
from ...solvers.probes import ErrorEstimator
from ...solvers.solver import Solver
from ...space.row_window import multiply_columns
from ..inputs import Loads
from .lifts import initial_functions
from .step import ImplicitEulerStep
from .system import ProjectedStep, Trajectory

# The most functions that a basis gains. A step reads a square array of this size, of 2 MB.
MOST_FUNCTIONS = 512
# They are fewer if they would fill more than this share of the memory, but never below the least.
_MEMORY_SHARE = 0.125
_LEAST_FUNCTIONS = 96
# The room that is left for the corrections of one step when the basis counts as full.
_RESERVE = 32
# The share of the functions that a compression keeps.
_KEPT_SHARE = 0.6
# A new function is dropped if less than this share of its energy is new.
_DEPENDENT = 1e-8
# A start value is left out if less than this share of its norm is new.
_ROUNDING = 1e-13
_DOFS_AT_ONCE = 8192


def _function_limit(comm: MPI.Intracomm, owned_size: int) -> int:
    """The most functions that a basis may gain, for vectors of this local size. Collective."""
    room = _MEMORY_SHARE * machine_memory() / ranks_on_machine(comm) / (8 * owned_size + 1)
    return min(max(comm.allreduce(int(room), op=MPI.MIN), _LEAST_FUNCTIONS), MOST_FUNCTIONS)


class TransientBasis:
    """Global functions in which K u = H previous + F shares is solved. Methods are collective.

    The lifts come first, then the near-null vectors, and then the functions that runs have added.

    Args:
        solver: The solver of K.
        estimator: What measures errors in the norm of K.
        step: The rest of the step.
        loads: The loads that have rates.
        outputs: The functionals to evaluate, of shape (owned dofs, outputs).

    Attributes:
        system: The step, projected onto the present functions.
    """

    def __init__(
        self,
        solver: Solver,
        estimator: ErrorEstimator,
        step: ImplicitEulerStep,
        loads: Loads,
        outputs: sparse.csc_array,
    ) -> None:
        self.comm = solver.comm
        self.estimator = estimator
        self._solver = solver
        self._mass = step.mass
        self._loads = sparse.hstack([sparse.csc_array(step.load[:, None]), loads.vectors], "csc")
        self._outputs = outputs
        owned_size = solver.operator.fine.owned_size
        self._start = np.zeros(owned_size)
        self._start_load = np.zeros(owned_size)
        self._limit = _function_limit(self.comm, owned_size)
        self._usage = np.zeros((self._limit, self._limit))

        boundary = sparse.hstack([sparse.csc_array(step.boundary[:, None]), loads.boundary], "csc")
        initial = initial_functions(solver, boundary)
        functions = np.vstack([initial.lifts, initial.held_modes, initial.free_modes])
        prescribed = len(functions) - len(initial.free_modes)
        self._modes = slice(len(initial.lifts), len(functions))
        self._traces = functions[:prescribed, solver.fixed_dofs]
        # Pages that are never written take no memory.
        self._functions = np.empty((len(functions) + self._limit, owned_size))
        self._mode_images = self._images_of_modes(functions[self._modes])
        rows = self._projected_rows(0, functions)
        load_samples = estimator.samples(self._loads).T
        self.system = ProjectedStep(
            lifted=total(self.comm, self._traces @ boundary),
            load_samples=load_samples,
            start_samples=np.zeros(load_samples.shape[1]),
            **rows,
        )
        self._recombine(prescribed, self.system.orthonormal_combinations(prescribed, 0.0))
        self._mode_images = self._images_of_modes(self._functions[self._modes])

    @property
    def room(self) -> int:
        """The number of functions that can still be added."""
        return len(self._functions) - self.system.dim

    @property
    def is_full(self) -> bool:
        """Whether the basis must be compressed before it is enriched for another step."""
        return self.room < _RESERVE

    def _images_of_modes(self, modes: np.ndarray) -> np.ndarray:
        """K times near-null vectors, as rows, without the rounding of the terms that vanish."""
        operator = self._solver.operator
        return np.array([operator.terms.reaction(operator.theta, mode) for mode in modes])

    def _projected_rows(self, first: int, functions: np.ndarray) -> dict[str, np.ndarray]:
        """Store functions, given as rows, from index ``first`` on, and project the step on them.

        Returns:
            Their rows of the arrays of a `ProjectedStep`, by name.
        """
        comm = self.comm
        operator = self._solver.operator
        modes = self._modes
        end = first + len(functions)
        self._functions[first:end] = functions
        columns = np.ascontiguousarray(functions.T)
        step = operator.apply(columns)
        mass = multiply_columns(comm, self._mass, columns)
        energy = multiply_columns(comm, operator.terms.stiffness_matrices[0], columns)
        if first == 0:
            step[:, modes] = self._mode_images.T
            energy[:, modes] = 0.0
        images = np.hstack([step, mass, energy])
        grams = np.split(total(comm, self._functions[:end] @ images).T, 3)
        grams[0][:, modes] = total(comm, functions @ self._mode_images.T)
        grams[2][:, modes] = 0.0
        samples = np.split(self.estimator.samples(images[:, : 2 * len(functions)]).T, 2)
        return {
            "step": grams[0],
            "mass": grams[1],
            "energy": grams[2],
            "loads": total(comm, self._loads.T @ columns).T,
            "outputs": total(comm, self._outputs.T @ columns).T,
            "start": total(comm, functions @ self._start_load),
            "step_samples": samples[0],
            "mass_samples": samples[1],
        }

    def _recombine(self, kept: int, combinations: np.ndarray) -> None:
        """Replace all but the first ``kept`` functions by combinations, of shape (count, dim)."""
        combinations = self.comm.bcast(combinations)
        dim = self.system.dim
        system = self.system.recombined(kept, combinations)
        try:
            for first in range(0, self._functions.shape[1], _DOFS_AT_ONCE):
                part = self._functions[:, first : first + _DOFS_AT_ONCE]
                part[kept : system.dim] = combinations @ part[:dim]
        except BaseException:
            # After Ctrl-C, the functions that were being overwritten are of no use.
            self.system = self.system.recombined(kept, combinations[:0])
            raise
        self.system = system

    def _extend(self, functions: np.ndarray) -> None:
        """Add the span of some functions that vanish on the Dirichlet dofs, given as rows."""
        earlier = self.system
        extended = earlier.extended(self._projected_rows(earlier.dim, functions[: self.room]))
        combinations = self.comm.bcast(extended.orthonormal_combinations(earlier.dim, _DEPENDENT))
        system = extended.recombined(earlier.dim, combinations)
        self._functions[earlier.dim : system.dim] = self.prolong(combinations)
        self.system = system

    def set_start(self, values: np.ndarray) -> None:
        """Take the owned values of the state that a march without a last state begins at."""
        if not anywhere(self.comm, not np.array_equal(values, self._start)):
            return
        load = multiply(self._mass, values)
        self.system = dataclasses.replace(
            self.system,
            start=total(self.comm, self._functions[: self.system.dim] @ load),
            start_samples=self.estimator.samples(load),
        )
        self._start = values
        self._start_load = load

    def include_start(self) -> None:
        """Add what the basis lacks of the start value, which the next states are close to."""
        comm = self.comm
        operator = self._solver.operator
        fixed_dofs = self._solver.fixed_dofs
        free = self._functions[self.system.prescribed : self.system.dim]
        rest = self._start - self.prolong(total(comm, self._traces @ self._start[fixed_dofs]))
        rest[fixed_dofs] = 0.0
        for _ in range(2):
            rest -= total(comm, free @ operator.apply(rest)) @ free
        squares = total(comm, [rest @ rest, self._start @ self._start])
        if squares[0] > _ROUNDING**2 * squares[1]:
            self._extend(rest[None])

    def enrich(self, steps: Trajectory) -> None:
        """Add one two-level step on the fine residual of each of some time steps."""
        operator = self._solver.operator
        modes = self._modes
        without_modes = steps.after.copy()
        without_modes[:, modes] = 0.0
        before, after = np.split(self.prolong(np.vstack([steps.before, without_modes])), 2)
        residuals = self._loads @ steps.shares.T - (steps.after[:, modes] @ self._mode_images).T
        residuals += multiply_columns(self.comm, self._mass, np.ascontiguousarray(before.T))
        residuals -= operator.apply(np.ascontiguousarray(after.T))
        if steps.from_start:
            residuals[:, 0] += self._start_load
        self._extend(self._solver.two_level_step(operator.unfixed(residuals)).T)

    def record(self, states: np.ndarray, weight: float) -> None:
        """Note some states, as rows of coefficients, for `compress` to keep what they use."""
        used = states[:, self._modes.stop :]
        count = used.shape[1]
        self._usage[:count, :count] += weight * (used.T @ used)

    def compress(self) -> None:
        """Keep the leading modes of the proper orthogonal decomposition of the recorded states."""
        first = self._modes.stop
        count = self.system.dim - first
        kept = int(_KEPT_SHARE * self._limit)
        values, vectors = np.linalg.eigh(self._usage[:count, :count])
        combinations = np.zeros((kept, self.system.dim))
        combinations[:, first:] = vectors[:, -kept:].T
        self._usage[:] = 0.0
        self._recombine(first, combinations)
        # Older states count for less, so that the basis follows a schedule that moves on.
        self._usage[:kept, :kept] = np.diag(0.5 * np.abs(values[-kept:]))

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """The owned fine values for coefficients of the first functions, or for rows of them."""
        return coefficients @ self._functions[: coefficients.shape[-1]]
