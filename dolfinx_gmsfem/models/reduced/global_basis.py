"""A reduced basis of coarse solutions, with the projections that a reduced model needs."""

import numpy as np

from ...fine.matrices import diagonal_of
from ...parallel import anywhere, dot, multiply, total
from ..coarse.projected_system import ProjectedSystem
from .candidates import Candidates
from .dual_norm import DualNorm
from .error_norm import ErrorNorm
from .small_system import SmallSystem

# A solution is in the span if orthogonalization leaves less than this share of its norm.
_DEPENDENT = 1e-10
# Below this share of the diagonal, a coarse energy is rounding.
_SINGULAR = 1e-14
# A Gram matrix loses this share of what cancels in it.
_GRAM_ROUNDING = 1e-15
# The least share of a term's image that the basis of the residuals may leave unresolved.
_FINEST_RESOLUTION = 1e-11


class GlobalBasis:
    """Coarse solutions, orthonormal in the energy of the reference weights. All is collective.

    The solution for a load is a fixed part, which carries its Dirichlet data, plus a combination
    of the basis functions.

    Args:
        projected: The loads and outputs in the coarse space.
        candidates: The range, with the reference weights and the coercivity bounds.
        negligible: The share of a solution's norm that residuals may leave unresolved.
    """

    def __init__(
        self, projected: ProjectedSystem, candidates: Candidates, negligible: float
    ) -> None:
        self._projected = projected
        self._coercivity = candidates.coercivity
        self._reference = candidates.coercivity.known.reference
        self._negligible = negligible
        self._units = np.eye(len(self._reference))
        self._comm = projected.first.comm
        operator = projected.first.with_weights(self._reference)
        typical = operator.with_weights(candidates.typical)
        # One solver keeps the factor of the reference, and the other follows the weights.
        self._reference_solver = projected.solver.exact(operator)
        self._solver = projected.solver.exact(operator)
        self._space = self._solver.basis
        self._norm = ErrorNorm(typical)
        self._flux_share = 1.0
        self._diagonal = self._reference @ list(map(diagonal_of, self._solver.projections))

        self._functions = np.empty((self._space.owned_size, 0))
        self._reference_images = np.empty((self._space.owned_size, 0))
        self._matrices = np.empty((len(self._reference), 0, 0))
        self._fixed_parts, self._loads = self._split_loads()
        self._energies, self._fixed_images = self._measure_fixed_parts()
        self._roundings = self._load_roundings()
        self._dual = DualNorm(self._reference_solver)
        self._dual.add(self._loads, _DEPENDENT if typical.reactive else 1e-2 * negligible)

    def _images(self, functions: np.ndarray) -> np.ndarray:
        """Each term times some coarse columns, of shape (terms, coarse unknowns, columns)."""
        terms = self._reference_solver.projections
        return np.array([[multiply(term, x) for x in functions.T] for term in terms]).mT

    def _split_loads(self) -> tuple[np.ndarray, np.ndarray]:
        """The coarse coefficients of each load's fixed part, and the loads that then remain.

        A lift can have a million times the energy of the solution. So the fixed part of a load
        with Dirichlet data is its whole solution at the reference.

        Returns:
            A column for each of K loads, and (1 + terms) K columns: the loads at the reference,
            and then how fast they fall with each weight.
        """
        projected = self._projected
        by_term = projected.by_term.transpose(2, 0, 1)
        loads = np.array([projected.loads_at(self._reference), *by_term])
        fixed_parts = np.zeros((self._space.owned_size, projected.count))
        lifted = projected.lifted
        if len(lifted):
            fixed_parts[:, lifted] = self._reference_solver.solve_coarse(loads[0][:, lifted])
            images = self._images(fixed_parts[:, lifted])
            loads[0][:, lifted] -= np.tensordot(self._reference, images, 1)
            loads[1:, :, lifted] += images
        return fixed_parts, np.hstack(list(loads))

    def _fine(self, shares: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The owned values of a solution, without the rigid-body mode that the norm ignores."""
        values = self._space.prolong(coefficients) + self._projected.lift_of(shares)
        return values + self._projected.rigid_mode(shares) if self._norm.is_whole else values

    def _measure_fixed_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed parts in each term of the error norm.

        Returns:
            Their Gram matrices, of shape (terms, loads, loads), and their restricted images, of
            shape (terms, loads, coarse unknowns).
        """
        count = self._projected.count
        parts = list(map(self._fine, np.eye(count), self._fixed_parts.T))
        energies = np.zeros((len(self._units), count, count))
        images = np.zeros((len(self._units), count, self._space.owned_size))
        for k, part in enumerate(parts):
            for q, unit in enumerate(self._units if anywhere(self._comm, part.any()) else ()):
                image = self._norm.apply(unit, part)
                energies[q, k] = total(self._comm, [image @ other for other in parts])
                images[q, k] = self._space.restrict(image)
        for k, level in enumerate(map(self._projected.rigid_mode, np.eye(count))):
            for q in self._norm.flux_terms:
                energies[q, k, k] += self._norm.level_energy(self._units[q], level)
        return energies, images

    def _load_roundings(self) -> np.ndarray:
        """The dual norm of the rounding in each column of the loads, as a large offset gives it."""
        projected = self._projected
        by_load = []
        for shares, part in zip(np.eye(projected.count), self._fixed_parts.T, strict=True):
            level = projected.rigid_mode(shares) + projected.offset_of(shares)
            rounding = self._norm.rounding(self._fine(shares, part))
            by_load.append(rounding + self._norm.level_rounding(level))
        return np.append(np.dot(by_load, np.abs(self._reference)), np.transpose(by_load))

    def _note_flux_share(self, shares: np.ndarray, coefficients: np.ndarray) -> None:
        """Record the least ratio so far of a solution's error norm to its whole energy norm."""
        operator = self._solver.operator
        if operator.reactive:
            values = self._fine(shares, coefficients)
            energy = dot(self._comm, values, self._norm.apply(operator.theta, values))
            whole = abs(dot(self._comm, values, operator.apply(values)))
            share = max(energy / whole, self._norm.reaction_share) if whole else 1.0
            self._flux_share = min(self._flux_share, share**0.5)

    def _extend(self, solutions: np.ndarray) -> np.ndarray:
        """Orthonormalize some coarse columns against the basis, and append the independent ones.

        Returns:
            Each term times the new functions, of shape (terms, coarse unknowns, new functions).
        """
        comm = self._comm
        added = []
        for function in solutions.T:
            removed = 0.0
            for _ in range(2):
                along = total(comm, function @ self._reference_images)
                function = function - self._functions @ along
                removed += along @ along
            images = self._images(function[:, None])[:, :, 0]
            image = self._reference @ images
            square = dot(comm, function, image)
            # If the coarse basis has lost rank, large coefficients can stand for nothing at all.
            noise = _SINGULAR * dot(comm, self._diagonal, function**2)
            if comm.bcast(square > max(_DEPENDENT**2 * removed, noise)):
                scale = square**-0.5
                self._functions = np.column_stack([self._functions, scale * function])
                self._reference_images = np.column_stack([self._reference_images, scale * image])
                added.append(scale * images)
        return np.reshape(added, (len(added), len(self._units), len(solutions))).transpose(1, 2, 0)

    def add(self, wanted: list[tuple[np.ndarray, np.ndarray]]) -> bool:
        """Add coarse solutions to the basis, and return whether any was new.

        Args:
            wanted: Pairs of weights, and the rows of shares of the loads to solve for with them.
        """
        solver = self._solver
        found = []
        for theta, shares in wanted:
            solver.use(solver.operator.with_weights(theta))
            solutions = solver.solve_coarse(self._projected.loads_at(theta) @ shares.T)
            self._note_flux_share(shares[0], solutions[:, 0])
            found.append(solutions - self._fixed_parts @ shares.T)
        images = self._extend(np.hstack(found))
        count = images.shape[2]
        if not count:
            return False
        new = self._functions[:, -count:]
        norm_images = images.copy()
        for k, fine in enumerate(map(self._space.prolong, new.T)):
            self._roundings = np.append(self._roundings, self._norm.rounding(fine))
            for q in self._norm.flux_terms:
                norm_images[q, :, k] = self._space.restrict(self._norm.apply(self._units[q], fine))
        self._matrices = _bordered(self._matrices, total(self._comm, self._functions.T @ images))
        blocks = [self._fixed_images @ new, self._functions.T @ norm_images]
        self._energies = _bordered(self._energies, total(self._comm, np.concatenate(blocks, 1)))
        loads = images.transpose(1, 2, 0).reshape(len(new), count * len(images))
        self._dual.add(loads, max(self._negligible * self._flux_share, _FINEST_RESOLUTION))
        return True

    def system(self, final: bool = False) -> SmallSystem:
        """The dense arrays as they stand. Only final ones allow for a skewed residual basis."""
        projected = self._projected
        functions = self._functions
        loads = total(self._comm, self._loads.T @ functions)
        outputs = projected.outputs @ np.hstack([self._fixed_parts, functions])
        outputs[:, : projected.count] += projected.bases
        size = self._energies.shape[1]
        coordinates = self._dual.coordinates
        return SmallSystem(
            coercivity=self._coercivity.known,
            matrices=self._matrices,
            loads=loads.reshape(len(self._units) + 1, projected.count, functions.shape[1]),
            outputs=total(self._comm, outputs.T),
            energies=self._energies * (1 - _GRAM_ROUNDING * size * np.eye(size)),
            residuals=coordinates * self._dual.stretch() if final else coordinates,
            slack=self._dual.slack + self._roundings,
        )


def _bordered(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A stack of symmetric matrices, extended by some columns and by the matching rows."""
    known = matrices.shape[1]
    size = columns.shape[1]
    result = np.empty((len(matrices), size, size))
    result[:, :known, :known] = matrices
    result[:, :, known:] = columns
    result[:, known:, :known] = columns[:, :known].mT
    return (result + result.mT) / 2
