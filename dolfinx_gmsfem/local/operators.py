"""The operators of one patch, for one set of weights of the form's terms.

Omega is a subdomain with its overlap, and omega+ is its oversampled patch. Chi is a patch's
function in the partition of unity.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ..arrays import distinct, narrowed, offsets
from ..fine.near_null_space import candidates, zero_energy_modes
from .assembly import PatchData
from .factor import Factor
from .sources import polynomials


def _cached[T](data: PatchData, name: str, theta: np.ndarray, make: Callable[[], T]) -> T:
    """Return a factorization from ``data.factors``, made anew if it is for other weights.

    Args:
        data: The patch.
        name: The kind of factorization.
        theta: The weights of the terms.
        make: Makes it.
    """
    if data.factors.get(name, (None,))[0] != theta.tobytes():
        data.factors[name] = theta.tobytes(), make()
    return data.factors[name][1]


class LocalProblem:
    """Matrices, harmonic extension and local solves on omega+.

    A and S are the stiffness and the mass on omega, A+ and S+ those on omega+, and B is the energy
    of chi times a function.

    Args:
        data: The patch.
        theta: The weight of each term of the form.

    Attributes:
        size: The number of dofs of omega+.
        free: Marks the dofs on which snapshots may differ from zero.
    """

    def __init__(self, data: PatchData, theta: np.ndarray) -> None:
        self.data = data
        self.theta = theta
        self.pattern = data.pattern
        self.size = len(data.chi)
        self.free = ~data.fixed if data.boundary is None else np.ones(self.size, dtype=bool)
        self._values: dict[str, np.ndarray] = {}
        self._matrices: dict[str, sparse.csr_array] = {}

    def values(self, name: str) -> np.ndarray:
        """Return the values of A, A+, S, S+ or B."""
        if name not in self._values:
            if name == "B":
                chi = self.data.chi
                weights = chi.take(self.pattern.rows) * chi.take(self.pattern.columns)
                values = self.values("A+") * weights
            else:
                values = self.theta @ self.data.values[name]
            self._values[name] = values
        return self._values[name]

    def matrix(self, name: str) -> sparse.csr_array:
        """Return the matrix A, A+, S, S+ or B."""
        if name not in self._matrices:
            self._matrices[name] = self.pattern.matrix(self.values(name))
        return self._matrices[name]

    def diagonal(self, name: str) -> np.ndarray:
        """Return the diagonal of a named matrix."""
        return self.values(name)[self.pattern.diagonal]

    def gram(self, name: str, functions: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of some columns in the inner product of a named matrix."""
        product = functions.T @ (self.matrix(name) @ functions)
        return (product + product.T) / 2

    def damped_gram(self, name: str, functions: np.ndarray) -> np.ndarray:
        """Return a Gram matrix with its part outside omega divided by the method's damping."""
        whole = self.gram(name, functions)
        damping = self.data.damping
        if damping == 1 or not name.endswith("+"):
            return whole
        return whole / damping + self.gram(name[0], functions) * (1 - 1 / damping)

    @functools.cached_property
    def balance(self) -> float:
        """The size of the first eigenvalues of a stiffness over a mass, if kappa were constant."""
        region = "+" if "S+" in self.data.values else ""
        if "S" + region not in self.data.values:
            return 1.0
        stiffness = self.diagonal("A" + region)
        mass = self.diagonal("S" + region)
        if not np.any(mass > 0):
            raise ValueError("mass is zero on this patch. Give it a positive weight.")
        nodes = np.count_nonzero(mass > 0) / self.data.block_size
        gdim = self.data.points.shape[1]
        return float(np.median(stiffness[mass > 0] / mass[mass > 0]) / nodes ** (2 / gdim))

    def null_vectors(self, held: np.ndarray) -> np.ndarray:
        """Return the near-null vectors that have no energy and vanish on the marked dofs."""
        data = self.data
        matrix = self.matrix("A+")
        rigid_modes = candidates(
            data.points, data.block_size, data.points.min(0), data.points.max(0)
        )
        return zero_energy_modes(
            *rigid_modes, matrix.dot, self.diagonal("A+"), held, data.pattern.connected_parts
        ).toarray()

    @functools.cached_property
    def artificial(self) -> np.ndarray:
        """The free dofs of the artificial boundary, whose values determine a harmonic function."""
        data = self.data
        held = data.artificial.copy() if data.boundary is None else data.artificial | data.boundary
        count, labels = data.pattern.connected_parts
        if np.count_nonzero(np.bincount(labels[held], minlength=count)) < count:
            # A floating component has no artificial boundary. A dof for each null vector stands in.
            rigid_modes = self.null_vectors(held | ~self.free)
            if rigid_modes.size:
                pivots = linalg.qr(rigid_modes.T, mode="r", pivoting=True)[1]
                held[pivots[: rigid_modes.shape[1]]] = True
        return np.flatnonzero(held & self.free)

    @functools.cached_property
    def inside(self) -> np.ndarray:
        """Marks the free dofs that are not on the artificial boundary."""
        marked = self.free.copy()
        marked[self.artificial] = False
        return marked

    @functools.cached_property
    def interior(self) -> Factor:
        """The factor of A+ with zero on the artificial boundary."""
        make = functools.partial(self.pattern.factor, self.values("A+"), self.inside)
        return _cached(self.data, "interior", self.theta, make)

    @functools.cached_property
    def artificial_rows(self) -> sparse.csr_array:
        """The rows of A+ on the artificial boundary."""
        return self.pattern.rows_at(self.values("A+"), self.artificial)

    @functools.cached_property
    def _coupling(self) -> tuple[np.ndarray, sparse.csc_array]:
        """The dofs on and beside the artificial boundary, and its columns of A+ on those."""
        rows = self.artificial_rows
        beside = distinct(rows.indices)
        structure = rows.data, np.searchsorted(beside, rows.indices), rows.indptr
        return beside, sparse.csc_array(structure, shape=(len(beside), len(self.artificial)))

    def extend(self, traces: np.ndarray) -> np.ndarray:
        """Return the harmonic functions with these traces, of shape (len(artificial), count)."""
        beside, columns = self._coupling
        functions = self.interior.solve_between(beside, columns @ -traces, np.arange(self.size))
        functions[self.artificial] = traces
        return functions

    def source_modes(self, degrees: np.ndarray) -> np.ndarray:
        """Return the response to each of some `polynomials` in each component, as columns.

        The responses vanish on the artificial boundary.
        """
        data = self.data
        shapes = polynomials(data.points, degrees)
        if data.block_size > 1:
            shapes = np.kron(shapes, np.eye(data.block_size))
        return self.interior.solve(shapes * data.load[:, None])

    @functools.cached_property
    def overlap(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The dofs beside which chi varies, and a matrix on them that is B for harmonic functions.

        For such a function u, a(chi u, chi u) = a(chi u, chi u) - a(u, chi^2 u), in which the terms
        of dofs with equal chi cancel.
        """
        pattern = self.pattern
        chi = self.data.chi
        steps = chi.take(pattern.rows) - chi.take(pattern.columns)
        entries = np.flatnonzero(np.abs(steps) > 1e-12)
        values = -0.5 * self.values("A+").take(entries) * steps.take(entries) ** 2
        counts = np.bincount(pattern.rows.take(entries), minlength=self.size)
        dofs = np.flatnonzero(counts)
        places = np.cumsum(counts > 0, dtype=np.int32) - 1
        pointers = narrowed(offsets(counts[dofs]))
        structure = values, places.take(pattern.columns.take(entries)), pointers
        return dofs, sparse.csr_array(structure, shape=(len(dofs),) * 2)


class Extension:
    """Extends Dirichlet data into omega+ with the least energy, leaving all other dofs free.

    Args:
        data: The patch.
        theta: The weight of each term of the form.
    """

    def __init__(self, data: PatchData, theta: np.ndarray) -> None:
        values = theta @ data.values["A+"]
        self._fixed = np.flatnonzero(data.fixed)
        self._coupling = data.pattern.rows_at(values, self._fixed).T
        count, labels = data.pattern.connected_parts
        reached = np.bincount(labels[self._fixed], minlength=count) > 0
        self.factor = data.pattern.factor(values, reached[labels] & ~data.fixed)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the extension of a vector or of columns. Only the Dirichlet rows are read."""
        extended = self.factor.solve(self._coupling @ -values[self._fixed])
        extended[self._fixed] = values[self._fixed]
        return extended


def extension_of(data: PatchData, theta: np.ndarray) -> Extension:
    """Return the `Extension` of a patch, which is kept beside it for the last weights."""
    return _cached(data, "extension", theta, lambda: Extension(data, theta))
