"""The basis functions of one coarse vertex."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from ..selection import Limits

# A function is dependent if orthogonalization leaves less than this share of its norm.
_DEPENDENT = 1e-7
# Orthonormalization by the Gram matrix needs each function to keep this share of its energy.
_WELL_CONDITIONED = 1e-5


@dataclass
class Block:
    """The columns of the prolongation that belong to one vertex.

    Attributes:
        values: The functions, orthonormal in energy, shape (dofs of the support, size).
        coordinates: In that basis, the kept modes of each eigenproblem, then all other functions.
        eigenvalues: The computed eigenvalues of each eigenproblem.
        kept: How many modes of each eigenproblem are in the space.
        balance: The scale of a stiffness over a mass.
        small: For an online reduction, each term's local matrices in this basis, and under
            ``"kernel"`` the coordinates of the constants.
    """

    values: np.ndarray
    coordinates: np.ndarray
    eigenvalues: list[np.ndarray]
    kept: list[int]
    balance: float = 1.0
    small: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.values.shape[1]

    def scaled(self, factor: float) -> "Block":
        """Return the block for a multiple of the form."""
        if factor == 1:
            return self
        return replace(self, values=self.values / factor**0.5)

    def first_left_out(self) -> list[float]:
        """Return the least eigenvalue of each eigenproblem whose mode is not in the space."""
        spectra = zip(self.eigenvalues, self.kept, strict=True)
        return [float(values[count:].min(initial=np.inf)) for values, count in spectra]


def orthonormalize(
    functions: np.ndarray, apply: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalize functions in order, leaving out the dependent ones.

    Args:
        functions: Shape (dofs, count).
        apply: Multiplies by the matrix of the inner product.

    Returns:
        The basis, shape (dofs, rank), and the functions' coordinates in it, shape (rank, count).
    """
    count = functions.shape[1]
    if not count:
        return functions, np.empty((0, 0))
    gram = functions.T @ apply(functions)
    sizes = np.diagonal(gram)
    triangle, failed = lapack.dpotrf(gram)
    if not failed and np.all(np.diagonal(triangle) ** 2 > _WELL_CONDITIONED * sizes):
        return functions @ lapack.dtrtri(triangle)[0], triangle
    # The Gram matrix squares the condition number, so near dependence needs the vectors.
    basis = np.empty((count, len(functions)))
    images = np.empty_like(basis)
    coordinates = np.zeros((count, count))
    rank = 0
    for k, function in enumerate(functions.T):
        for _ in range(2):
            along = images[:rank] @ function
            function = function - along @ basis[:rank]
            coordinates[:rank, k] += along
        image = apply(function)
        size = function @ image
        if size > _DEPENDENT**2 * sizes[k] > 0:
            norm = np.sqrt(size)
            coordinates[rank, k] = norm
            basis[rank] = function / norm
            images[rank] = image / norm
            rank += 1
    return np.ascontiguousarray(basis[:rank].T), coordinates[:rank]


def truncated(block: Block, limits: Limits) -> Block:
    """Return the block with fewer modes. Source modes and other additions stay."""
    chosen = np.ones(block.coordinates.shape[1], dtype=bool)
    kept = []
    start = 0
    for limit, values, count in zip(limits.values(), block.eigenvalues, block.kept, strict=True):
        kept.append(limit.count(values))
        if kept[-1] > count:
            raise ValueError(
                "modes or threshold asks for modes that this space does not hold. "
                "Build a larger space, and truncate that."
            )
        chosen[start + kept[-1] : start + count] = False
        start += count
    change, coordinates = orthonormalize(block.coordinates[:, chosen], lambda x: x)
    small = {
        name: change.T @ matrices if name == "kernel" else change.T @ matrices @ change
        for name, matrices in block.small.items()
    }
    return replace(
        block, values=block.values @ change, coordinates=coordinates, kept=kept, small=small
    )
