"""A small global basis for time steps, with the step's matrices projected onto it."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..parallel import anywhere, multiply, ranks_on_machine, total
from ..runtime import machine_memory
from ..solvers.probes import ErrorEstimator
from ..solvers.solver import Solver
from .inputs import Loads
from .transient_lifts import initial_functions
from .transient_step import ImplicitEulerStep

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


class TransientBasis:
    """Global functions in which K u = H previous + F shares is solved. Methods are collective.

    The first functions are prescribed by the boundary values. The others vanish on the Dirichlet
    dofs, and are orthonormal in K. The shares of a step are a one, for the problem's own data, and
    then its rates. All small arrays are the same on all ranks.

    Args:
        solver: The solver of K.
        estimator: What measures errors in the norm of K.
        step: The rest of the step.
        loads: The loads that have rates.
        outputs: The functionals to evaluate, of shape (owned dofs, outputs).

    Attributes:
        estimator: As given.
        dim: The number of functions.
        start: The owned values of the state that a march without a last step starts from.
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
        self._solver = solver
        self.estimator = estimator
        self._mass = step.mass
        self._loads = sparse.hstack([sparse.csc_array(step.load[:, None]), loads.vectors], "csc")
        self._outputs = outputs
        self._load_samples = estimator.samples(self._loads).T
        boundary = sparse.hstack([sparse.csc_array(step.boundary[:, None]), loads.boundary], "csc")
        initial = initial_functions(solver, boundary)
        functions = np.vstack([initial.lifts, initial.held_modes, initial.free_modes])
        self._prescribed = len(functions) - len(initial.free_modes)
        self._modes = slice(len(initial.lifts), len(functions))
        self._traces = functions[: self._prescribed, solver.fixed_dofs]
        self._lift_shares = total(self.comm, self._traces @ boundary)

        owned = solver.operator.fine.owned_size
        room = _MEMORY_SHARE * machine_memory() / ranks_on_machine(self.comm) / (8 * owned + 1)
        room = self.comm.allreduce(int(room), op=MPI.MIN)
        self._limit = min(max(room, _LEAST_FUNCTIONS), MOST_FUNCTIONS)
        # Pages that are never written take no memory.
        self._functions = np.empty((len(functions) + self._limit, owned))
        self._grams = {name: np.zeros((0, 0)) for name in ("step", "mass", "energy")}
        self._rows: dict[str, np.ndarray] = {}
        self.dim = 0
        self.start = np.zeros(owned)
        self._start_load = np.zeros(owned)
        self._start_samples = np.zeros(self._load_samples.shape[1])
        self._usage = np.zeros((self._limit, self._limit))
        self._append_initial(functions)

    def _append_initial(self, functions: np.ndarray) -> None:
        """Add the lifts and the near-null vectors, whose terms with derivatives are exactly zero."""
        operator, modes = self._solver.operator, self._modes
        images = self._images(functions)
        images["energy"][modes] = 0.0
        for k in range(modes.start, modes.stop):
            images["step"][k] = operator.terms.reaction(operator.theta, functions[k])
        self._mode_images = images["step"][modes].copy()
        self._append(functions, images)
        self._grams["step"][modes] = self._grams["step"][:, modes].T
        self._grams["energy"][modes] = 0.0
        self._orthonormalize(self._prescribed, dependent=0.0)
        for k, function in enumerate(self._functions[modes]):
            self._mode_images[k] = operator.terms.reaction(operator.theta, function)

    @property
    def is_full(self) -> bool:
        """Whether the basis must be compressed before it serves another step."""
        return self.room < _RESERVE

    @property
    def room(self) -> int:
        """The number of functions that can still be added."""
        return self._modes.stop + self._limit - self.dim

    def _images(self, functions: np.ndarray) -> dict[str, np.ndarray]:
        """The products of K, H and the terms with derivatives with some functions, as rows."""
        operator = self._solver.operator
        images = {name: np.empty(functions.shape) for name in self._grams}
        for k, function in enumerate(functions):
            images["step"][k] = operator.apply(function)
            images["mass"][k] = multiply(self._mass, function)
            images["energy"][k] = operator.terms.stiffness(operator.theta, function)
        return images

    def _append(self, functions: np.ndarray, images: dict[str, np.ndarray]) -> None:
        """Add functions as they are, with their `_images`, both of shape (count, owned dofs)."""
        comm, old, new = self.comm, self.dim, self.dim + len(functions)
        self._functions[old:new] = functions
        stacked = np.vstack(list(images.values()))
        products = np.split(total(comm, self._functions[:new] @ stacked.T), len(images), axis=1)
        samples = self.estimator.samples(stacked[: 2 * len(functions)].T).T
        rows = {
            "loads": total(comm, functions @ self._loads),
            "outputs": total(comm, functions @ self._outputs),
            "start": total(comm, functions @ self._start_load),
            "step samples": samples[: len(functions)],
            "mass samples": samples[len(functions) :],
        }
        grams = {
            name: np.block([[self._grams[name], columns[:old]], [columns[:old].T, columns[old:]]])
            for name, columns in zip(images, products, strict=True)
        }
        if old:
            # The stored images of the near-null vectors are free of the rounding of K.
            coupling = total(comm, self._mode_images @ functions.T)
            grams["step"][self._modes, old:] = coupling
            grams["step"][old:, self._modes] = coupling.T
            rows = {name: np.concatenate([self._rows[name], x]) for name, x in rows.items()}
        self._grams, self._rows, self.dim = grams, rows, new

    def _recombine(self, kept: int, combinations: np.ndarray) -> None:
        """Replace all but the first ``kept`` functions by combinations, of shape (count, dim)."""
        new = kept + len(combinations)
        for first in range(0, self._functions.shape[1], _DOFS_AT_ONCE):
            part = self._functions[:, first : first + _DOFS_AT_ONCE]
            part[kept:new] = combinations @ part[: self.dim]
        for name, gram in self._grams.items():
            rows = combinations @ gram
            corner = rows @ combinations.T
            side = rows[:, :kept]
            self._grams[name] = np.block([[gram[:kept, :kept], side.T], [side, corner]])
        for name, rows in self._rows.items():
            self._rows[name] = np.concatenate([rows[:kept], combinations @ rows])
        self.dim = new

    def _orthonormalize(self, first: int, dependent: float = _DEPENDENT) -> None:
        """Make the functions from ``first`` on orthonormal in K, and drop dependent ones."""
        gram, known = self._grams["step"], slice(self._prescribed, first)
        combinations = np.eye(self.dim - first, self.dim, first)
        combinations[:, known] = -gram[first:, known]
        energies = np.diagonal(gram)[first:]
        combinations = combinations[energies > 0] / np.sqrt(energies[energies > 0])[:, None]
        values, vectors = np.linalg.eigh(combinations @ gram @ combinations.T)
        is_new = values > dependent
        combinations = (vectors[:, is_new] / np.sqrt(values[is_new])).T @ combinations
        self._recombine(first, self.comm.bcast(combinations))

    def _extend(self, functions: np.ndarray) -> None:
        """Add the span of some functions that vanish on the Dirichlet dofs, given as rows."""
        first = self.dim
        functions = np.ascontiguousarray(functions[: self.room])
        self._append(functions, self._images(functions))
        self._orthonormalize(first)

    def set_start(self, values: np.ndarray) -> None:
        """Copy the owned values of the state before a first step."""
        if anywhere(self.comm, not np.array_equal(values, self.start)):
            self._start_load = multiply(self._mass, values)
            self._start_samples = self.estimator.samples(self._start_load)
            self._rows["start"] = total(self.comm, self._functions[: self.dim] @ self._start_load)
            self.start = values.copy()

    def include_start(self) -> None:
        """Add what the basis lacks of the start value, which the next states are close to."""
        comm, operator, fixed_dofs = self.comm, self._solver.operator, self._solver.fixed_dofs
        free = self._functions[self._prescribed : self.dim]
        lifted = total(comm, self._traces @ self.start[fixed_dofs])
        rest = self.start - lifted @ self._functions[: self._prescribed]
        rest[fixed_dofs] = 0.0
        for _ in range(2):
            rest -= total(comm, free @ operator.apply(rest)) @ free
        squares = total(comm, [rest @ rest, self.start @ self.start])
        if squares[0] > _ROUNDING**2 * squares[1]:
            self._extend(rest[None])

    def march(self, shares: np.ndarray, last: np.ndarray | None) -> np.ndarray:
        """Take Galerkin time steps, with no work on the fine grid.

        Args:
            shares: Those of each step, of shape (steps, 1 + loads).
            last: The coefficients of the state before them, or None for `start`.

        Returns:
            The coefficients before and after each step, of shape (steps + 1, dim). For `start`,
            the first row is zero.
        """
        prescribed = self._prescribed
        states = np.zeros((len(shares) + 1, self.dim))
        lifted, free = states[:, :prescribed], states[1:, prescribed:]
        lifted[1:] = shares @ self._lift_shares.T
        free[:] = shares @ self._rows["loads"][prescribed:].T
        free -= lifted[1:] @ self._grams["step"][:prescribed, prescribed:]
        if last is None:
            free[0] += self._rows["start"][prescribed:]
        else:
            states[0, : len(last)] = last
        propagator = self._grams["mass"][prescribed:].dot
        for before, after in zip(states, free, strict=False):
            after += propagator(before)
        return states

    def residual_samples(self, shares: np.ndarray, states: np.ndarray, first: bool) -> np.ndarray:
        """The probes' samples of the residual of each step of a `march`, of shape (32, steps).

        Args:
            shares: The argument of the march.
            states: Its result.
            first: Whether it began at `start`.
        """
        samples = shares @ self._load_samples
        samples += states[:-1] @ self._rows["mass samples"]
        samples -= states[1:] @ self._rows["step samples"]
        if first:
            samples[0] += self._start_samples
        return samples.T

    def enrich(
        self, shares: np.ndarray, states: np.ndarray, first: bool, steps: np.ndarray
    ) -> None:
        """Add one two-level step on the residual of each of some steps of a `march`.

        Args:
            shares: The argument of the march.
            states: Its result.
            first: Whether it began at `start`.
            steps: Indices into ``shares``.
        """
        operator, modes = self._solver.operator, self._modes
        coefficients = np.vstack([states[steps], states[steps + 1]])
        offsets = coefficients[len(steps) :, modes].copy()
        coefficients[len(steps) :, modes] = 0.0
        before, after = np.split(self.prolong(coefficients), 2)
        residuals = (self._loads @ shares[steps].T).T - offsets @ self._mode_images
        for residual, old, new in zip(residuals, before, after, strict=True):
            residual += multiply(self._mass, old) - operator.apply(new)
        if first:
            residuals[steps == 0] += self._start_load
        columns = operator.unfixed(np.ascontiguousarray(residuals.T))
        self._extend(self._solver.two_level_step(columns).T)

    def record(self, states: np.ndarray, weight: float) -> None:
        """Note some states, as rows of coefficients, for `compress` to keep what they use."""
        used = states[:, self._modes.stop :]
        count = used.shape[1]
        self._usage[:count, :count] += weight * (used.T @ used)

    def compress(self) -> None:
        """Keep the leading modes of the proper orthogonal decomposition of the recorded states."""
        first = self._modes.stop
        count, kept = self.dim - first, int(_KEPT_SHARE * self._limit)
        values, vectors = self.comm.bcast(np.linalg.eigh(self._usage[:count, :count]))
        combinations = np.zeros((kept, self.dim))
        combinations[:, first:] = vectors[:, -kept:].T
        self._recombine(first, combinations)
        self._usage[:] = 0.0
        # Older states count for less, so that the basis follows a schedule that moves on.
        self._usage[:kept, :kept] = np.diag(0.5 * np.abs(values[-kept:]))

    def energies(self, states: np.ndarray) -> np.ndarray:
        """The energy in the terms with derivatives of each row of coefficients."""
        return np.abs(np.einsum("ij,ij->i", states @ self._grams["energy"], states))

    def magnitudes(self, states: np.ndarray) -> np.ndarray:
        """The energies in K of the terms of each row of coefficients, summed without cancelling."""
        return np.square(states) @ np.diagonal(self._grams["step"])

    def outputs(self, states: np.ndarray) -> np.ndarray:
        """The outputs for each row of coefficients."""
        return states @ self._rows["outputs"]

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """The owned fine values for coefficients of the first functions, or for rows of them."""
        return coefficients @ self._functions[: coefficients.shape[-1]]
