"""A time step projected onto a small basis: dense arrays that are the same on all ranks.

Probes are random vectors whose products with a residual measure the energy error.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

# The members with a row and a column for each function, and those with a row alone.
GRAMS = ("step", "mass", "energy")
ROWS = ("loads", "outputs", "start", "step_samples", "mass_samples")


@dataclass(frozen=True)
class ProjectedStep:
    """The step K u = H previous + F shares in a basis W, with its residual seen by probes Z.

    The shares of a step are a one, for the problem's own data, and then its rates. The first
    functions of W are prescribed by the boundary values, and the others are orthonormal in K.

    Attributes:
        lifted: Maps shares to the prescribed coefficients, of shape (prescribed, shares).
        load_samples: F^T Z, of shape (shares, 32).
        start_samples: Z^T H times the start value, of shape (32,).
        step: W^T K W, of shape (dim, dim).
        mass: W^T H W.
        energy: W^T A W, where A holds the terms of K with derivatives.
        loads: W^T F, of shape (dim, shares).
        outputs: The outputs of each function, of shape (dim, outputs).
        start: W^T H times the start value, of shape (dim,).
        step_samples: W^T K Z, of shape (dim, 32).
        mass_samples: W^T H Z.
    """

    lifted: np.ndarray
    load_samples: np.ndarray
    start_samples: np.ndarray
    step: np.ndarray
    mass: np.ndarray
    energy: np.ndarray
    loads: np.ndarray
    outputs: np.ndarray
    start: np.ndarray
    step_samples: np.ndarray
    mass_samples: np.ndarray

    @property
    def dim(self) -> int:
        """The number of functions."""
        return len(self.step)

    @property
    def prescribed(self) -> int:
        """The number of functions whose coefficients the boundary values set."""
        return len(self.lifted)

    def extended(self, rows: dict[str, np.ndarray]) -> "ProjectedStep":
        """The system with more functions, given their new rows of each of `GRAMS` and `ROWS`."""
        arrays = {name: np.concatenate([getattr(self, name), rows[name]]) for name in ROWS}
        for name in GRAMS:
            side, corner = np.split(rows[name], [self.dim], axis=1)
            arrays[name] = np.block([[getattr(self, name), side.T], [side, corner]])
        return dataclasses.replace(self, **arrays)

    def recombined(self, kept: int, combinations: np.ndarray) -> "ProjectedStep":
        """The system for the first ``kept`` functions and combinations, of shape (count, dim)."""
        arrays = {name: getattr(self, name)[:kept] for name in ROWS}
        rows = {name: combinations @ getattr(self, name) for name in ROWS + GRAMS}
        for name in GRAMS:
            arrays[name] = getattr(self, name)[:kept, :kept]
            rows[name] = np.hstack([rows[name][:, :kept], rows[name] @ combinations.T])
        return dataclasses.replace(self, **arrays).extended(rows)

    def orthonormal_combinations(self, first: int, dependent: float) -> np.ndarray:
        """Combinations that make the functions from ``first`` on orthonormal in K, as rows.

        Directions in which less than the share ``dependent`` of the energy is new are left out.
        """
        earlier = slice(self.prescribed, first)
        combinations = np.eye(self.dim - first, self.dim, first)
        combinations[:, earlier] = -self.step[first:, earlier]
        energies = np.diagonal(self.step)[first:]
        combinations = combinations[energies > 0] / np.sqrt(energies[energies > 0])[:, None]
        values, vectors = np.linalg.eigh(combinations @ self.step @ combinations.T)
        is_new = values > dependent
        return (vectors[:, is_new] / np.sqrt(values[is_new])).T @ combinations

    def march(self, shares: np.ndarray, last: np.ndarray | None) -> "Trajectory":
        """Take Galerkin time steps.

        Args:
            shares: The multiple of each load in each step, of shape (steps, shares).
            last: The coefficients of the state before them, or None for the start value.
        """
        prescribed = self.prescribed
        states = np.zeros((len(shares) + 1, self.dim))
        lifted = states[1:, :prescribed]
        free = states[1:, prescribed:]
        lifted[:] = shares @ self.lifted.T
        free[:] = shares @ self.loads[prescribed:].T - lifted @ self.step[:prescribed, prescribed:]
        if last is None:
            free[0] += self.start[prescribed:]
        else:
            states[0, : len(last)] = last
        propagate = self.mass[prescribed:].dot
        for before, after in zip(states, free, strict=False):
            after += propagate(before)
        return Trajectory(shares, states[:-1], states[1:], from_start=last is None)

    def residual_samples(self, steps: "Trajectory") -> np.ndarray:
        """The probes' samples of the residual of each step, of shape (32, steps)."""
        samples = steps.shares @ self.load_samples
        samples += steps.before @ self.mass_samples
        samples -= steps.after @ self.step_samples
        if steps.from_start:
            samples[0] += self.start_samples
        return samples.T

    def energies(self, steps: "Trajectory") -> np.ndarray:
        """The energy of the state after each step, in the terms with derivatives."""
        return np.abs(np.einsum("ij,ij->i", steps.after @ self.energy, steps.after))

    def magnitudes(self, steps: "Trajectory") -> np.ndarray:
        """The squared size in K of the terms that each step sums, which sets its rounding."""
        of_loads = np.square(steps.shares) @ np.square(self.load_samples).mean(axis=1)
        return of_loads + np.square(steps.after) @ np.diagonal(self.step)


@dataclass(frozen=True)
class Trajectory:
    """Some time steps, with a row for each.

    Attributes:
        shares: A one and then the rates, of shape (steps, shares).
        before: The coefficients of the state before each step, of shape (steps, dim).
        after: The coefficients of the state after it.
        from_start: Whether the first step begins at the start value. Its ``before`` is zero then.
    """

    shares: np.ndarray
    before: np.ndarray
    after: np.ndarray
    from_start: bool

    def chosen(self, indices: np.ndarray) -> "Trajectory":
        """The steps with some indices, of which the first is the lowest."""
        from_start = self.from_start and indices[0] == 0
        return Trajectory(
            self.shares[indices], self.before[indices], self.after[indices], from_start
        )
