"""A few coarse solutions as a basis, with all that a reduced model needs of them."""

import numpy as np

from ..fine.matrices import diagonal_of
from ..parallel import anywhere, dot, multiply, total
from .dual_norm import DualNorm
from .projected_system import ProjectedSystem
from .small_system import SmallSystem

# A solution is in the span if orthogonalization leaves less than this share of its norm.
_DEPENDENT = 1e-10
# Below this share of the diagonal, a coarse energy is rounding.
_SINGULAR = 1e-14
# So that a solution without fluxes has a size, its terms without derivatives count a little, and
# so does the constant that was taken out. These are multiples of what rounding does to a constant.
_REACTION_SHARE, _LEVEL_SHARE = 200.0, 3e-8
# The relative error of a matrix entry, as far as it adds up.
_ROUNDING = 5e-17
# A Gram matrix loses this share of what cancels in it.
_GRAM_ROUNDING = 1e-15


class GlobalBasis:
    """Orthonormal in the energy of some reference weights. Methods are collective.

    Args:
        negligible: The share of a solution's norm that residuals may leave unresolved.
    """

    def __init__(
        self, projected: ProjectedSystem, reference: np.ndarray, negligible: float
    ) -> None:
        operator = projected.first.with_weights(reference)
        self._projected, self._reference, self._negligible = projected, reference, negligible
        self._terms, self._comm, self._units = operator.terms, operator.comm, np.eye(len(reference))
        # One solver keeps the factor of the reference, and the other moves.
        self._norm, self._solver = (projected.solver.exact(operator) for _ in range(2))
        self._basis, self._dual = self._norm.basis, DualNorm(self._norm)
        self._whole = operator.reactive and not self._has_fluxes(operator.levels.has_derivatives)
        ones = np.ones(operator.fine.owned_size)
        mass = dot(self._comm, ones, self._terms.reaction(reference, ones))
        self._noise = _ROUNDING * dot(self._comm, ones, operator.diagonal[0]) / (mass or np.inf)
        self._reaction_share = float(np.clip(_REACTION_SHARE * self._noise, 1e-8, 1e-2))
        size, count = self._basis.owned_size, projected.count
        loads = np.array([projected.loads_at(reference), *projected.by_term.transpose(2, 0, 1)])
        # The lift can have a million times the energy of the solution, so that takes its place.
        self._start = np.zeros((size, count))
        if anywhere(self._comm, projected.lift.any()):
            self._start[:, :1] = self._norm.solve_coarse(loads[0, :, :1])
            images = self._images(self._start[:, :1])
            loads[0, :, :1] -= np.tensordot(reference, images, 1)
            loads[1:, :, :1] += images
        self._loads = np.hstack(list(loads))
        self._functions = self._reference_images = np.empty((size, 0))
        self._diagonal = reference @ list(map(diagonal_of, self._norm.projections))
        self._matrices = np.empty((len(reference), 0, 0))
        self._energies, self._base_images = self._measure_bases()
        self._squares, self._flux_share = self._terms.diagonals**2, 1.0
        self._growth = (operator.diagonal[1] * operator.fine.size) ** 0.5
        self._roundings = self._round_bases()
        self._dual.add(self._loads, _DEPENDENT if operator.reactive else 1e-2 * negligible)

    def _has_fluxes(self, has_derivatives: bool) -> bool:
        """Whether the terms with derivatives have an energy that is a part of the whole one."""
        terms, theta = self._terms, self._reference
        probe = np.random.default_rng(self._comm.rank).uniform(-1, 1, terms.fine.owned_size)
        mixed = terms.apply(theta, probe) - terms.stiffness(theta, probe)
        mixed -= terms.reaction(theta, probe)
        apart = not anywhere(self._comm, np.any(abs(mixed) > 1e-11 * terms.diagonal(theta)[0]))
        return has_derivatives and apart

    def _images(self, functions: np.ndarray) -> np.ndarray:
        """Each term times some columns."""
        images = [[multiply(term, x) for x in functions.T] for term in self._norm.projections]
        return np.array(images).mT

    def _measured(self, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A fine function times the matrix of the norm that errors are relative to."""
        whole = self._terms.apply(theta, values)
        if self._whole or not self._terms.reactive[theta != 0].any():
            return whole
        fluxes = self._terms.stiffness(theta, values)
        return fluxes + self._reaction_share * (whole - fluxes)

    def _fine(self, shares: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """A solution, without the motion that the norm does not see."""
        values = self._basis.prolong(coefficients) + shares[0] * self._projected.lift
        return values + self._projected.rigid_mode(shares) if self._whole else values

    def _measure_bases(self) -> tuple[np.ndarray, np.ndarray]:
        """The energies of what each load adds to the basis, and their coarse images, by term."""
        count, units = self._projected.count, self._units
        bases = list(map(self._fine, np.eye(count), self._start.T))
        energies = np.zeros((len(units), count, count))
        images = np.zeros((len(units), count, self._basis.owned_size))
        for k, base in enumerate(bases):
            for q, unit in enumerate(units if anywhere(self._comm, base.any()) else ()):
                image = self._measured(unit, base)
                energies[q, k] = total(self._comm, [image @ other for other in bases])
                images[q, k] = self._basis.restrict(image)
        for k, rigid_mode in enumerate(map(self._projected.rigid_mode, np.eye(count))):
            for q in np.flatnonzero(self._terms.reactive & (not self._whole)).tolist():
                level = dot(self._comm, rigid_mode, self._terms.reaction(units[q], rigid_mode))
                energies[q, k, k] += _LEVEL_SHARE * np.clip(self._noise, 1e-10, 1.0) * level
        return energies, images

    def _rounding(self, values: np.ndarray) -> np.ndarray:
        """For each term, the norm of the residual that rounding its matrix gives a fine function.

        That is measured against the diagonal. The inverse can make `_growth` times as much of it.
        """
        diagonal = self._norm.operator.diagonal[0]
        return _ROUNDING * np.sqrt(total(self._comm, self._squares @ (values**2 / diagonal)))

    def _round_bases(self) -> np.ndarray:
        """The `_rounding` of each row of the loads. A large offset leaves a solution few digits."""
        projected, parts = self._projected, []
        for shares, start in zip(np.eye(projected.count), self._start.T, strict=True):
            level = projected.rigid_mode(shares) + shares[0] * projected.offset
            own = self._rounding(self._fine(shares, start))
            parts.append(self._growth * own + 12 * self._rounding(level))
        return np.append(np.dot(parts, self._reference), np.transpose(parts))

    def _note_fluxes(self, shares: np.ndarray, coefficients: np.ndarray) -> None:
        """Keep the least share of the fluxes in the norm of a solution of the moving solver."""
        operator, comm = self._solver.operator, self._comm
        if operator.reactive:
            values = self._fine(shares, coefficients)
            energy = dot(comm, values, self._measured(operator.theta, values))
            whole = abs(dot(comm, values, operator.apply(values)))
            share = max(energy / whole, self._reaction_share) if whole else 1.0
            self._flux_share = min(self._flux_share, share**0.5)

    def _orthonormal(self, solutions: np.ndarray) -> np.ndarray:
        """Add to the basis what some columns have over it, and give each term's images of that."""
        comm, added = self._comm, []
        for function in solutions.T:
            before = 0.0
            for _ in range(2):
                along = total(comm, function @ self._reference_images)
                function, before = function - self._functions @ along, before + along @ along
            images = self._images(function[:, None])[:, :, 0]
            image = self._reference @ images
            square = dot(comm, function, image)
            # If the coarse basis has lost rank, large coefficients can stand for nothing at all.
            noise = _SINGULAR * dot(comm, self._diagonal, function**2)
            if comm.bcast(square > max(_DEPENDENT**2 * before, noise)):
                scale = square**-0.5
                self._functions = np.column_stack([self._functions, scale * function])
                self._reference_images = np.column_stack([self._reference_images, scale * image])
                added.append(scale * images)
        return np.reshape(added, (len(added), len(self._units), len(solutions))).transpose(1, 2, 0)

    def add(self, wanted: list[tuple[np.ndarray, np.ndarray]]) -> bool:
        """Add the solutions for some weights, each with rows of shares. Say if any was new."""
        solver, found = self._solver, []
        for theta, shares in wanted:
            solver.use(solver.operator.with_weights(theta))
            solutions = solver.solve_coarse(self._projected.loads_at(theta) @ shares.T)
            self._note_fluxes(shares[0], solutions[:, 0])
            found.append(solutions - self._start @ shares.T)
        images = self._orthonormal(np.hstack(found))
        if not (count := images.shape[2]):
            return False
        new, measured = self._functions[:, -count:], images.copy()
        for k, fine in enumerate(map(self._basis.prolong, new.T)):
            self._roundings = np.append(self._roundings, self._growth * self._rounding(fine))
            for q in np.flatnonzero(self._terms.reactive & (not self._whole)):
                measured[q, :, k] = self._basis.restrict(self._measured(self._units[q], fine))
        self._matrices = _bordered(self._matrices, total(self._comm, self._functions.T @ images))
        columns = np.concatenate([self._base_images @ new, self._functions.T @ measured], axis=1)
        self._energies = _bordered(self._energies, total(self._comm, columns))
        loads = images.transpose(1, 2, 0).reshape(len(new), count * len(images))
        self._dual.add(loads, max(self._negligible * self._flux_share, 1e-11))
        return True

    def system(self, final: bool = False) -> SmallSystem:
        """The arrays as they stand. Only final ones allow for the rounding in the residuals."""
        projected, comm, functions = self._projected, self._comm, self._functions
        loads = total(comm, self._loads.T @ functions)
        outputs = projected.outputs @ np.hstack([self._start, functions])
        outputs[:, : projected.count] += projected.bases
        size = self._energies.shape[1]
        return SmallSystem(
            self._reference,
            self._matrices,
            loads.reshape(len(self._units) + 1, projected.count, functions.shape[1]),
            total(comm, outputs.T),
            self._energies * (1 - _GRAM_ROUNDING * size * np.eye(size)),
            self._dual.coordinates * self._dual.stretch() if final else self._dual.coordinates,
            self._dual.slack + self._roundings,
        )


def _bordered(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Symmetric matrices with some more columns."""
    known, size = matrices.shape[1], columns.shape[1]
    result = np.empty((len(matrices), size, size))
    result[:, :known, :known], result[:, :, known:] = matrices, columns
    result[:, known:, :known] = columns[:, :known].mT
    return (result + result.mT) / 2
