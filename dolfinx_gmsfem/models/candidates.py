"""The weights that a reduced model is trained for, and the terms that leave it without a bound."""

import contextlib
import functools
from typing import Any

import numpy as np

from ..parallel import shared_errors
from ..runtime import warn
from ..solvers.operator import Operator
from ..space.box import Box, Samples
from ..space.parameters import is_trained_for, listed, same_on_all_ranks, weights_of

# How many are drawn at a time: a fixed number, and more for each term up to a limit.
_DRAWN, _FOR_EACH_TERM, _MOST = 128, 64, 1024


class Candidates:
    """The argument ``parameters`` of `CoarseModel.reduce`. Methods are collective.

    Attributes:
        reference: The geometric mean of the weights.
        spread: The largest ratio of two weights, each over its reference.
    """

    def __init__(self, operator: Operator, parameters: Any) -> None:
        self._operator, self._comm, count = operator, operator.comm, len(operator.theta)
        theta = operator.decomposition.theta
        if theta is None:
            theta, parameters = lambda _: operator.theta, [None]
        self._weigh = functools.partial(weights_of, theta, count=count)
        self._count = min(_DRAWN + _FOR_EACH_TERM * count, _MOST)
        self._refuse_indefinite_terms()
        with shared_errors(self._comm):
            self._box = Samples(parameters, self._weigh) if isinstance(parameters, Box) else None
            mus = self._box.draw(self._count) if self._box else listed("parameters", parameters)
            first = self._first = np.array([self._weigh(mu) for mu in mus])
        same_on_all_ranks(self._comm, "parameters", first)
        self._mus, self._used = mus, first.any(axis=0)
        self._refuse_weights(mus, first)
        logs = np.log(first[:, self._used])
        self.reference = np.zeros(count)
        self.reference[self._used] = np.exp(logs.mean(axis=0))
        self.spread = float(np.exp(np.ptp(logs - logs.mean(axis=0), axis=1).max()))
        fits = not (operator.stale and operator.decomposition.theta)
        for mu, weights in zip(mus, first, strict=True):
            if not (is_trained_for(operator.training, mu, weights) and fits):
                warn(f"mu = {mu!r} lies outside the training range, so tol may not hold.")
                break

    def _refuse_indefinite_terms(self) -> None:
        operator = self._operator
        faults = ~operator.terms.findings.semidefinite
        if not faults.any():
            # The model would change its space for each parameter.
            faults = (operator.training.thetas < 0).any(axis=0)
        if faults.any():
            names = ", ".join(np.array(operator.terms.forms.names)[faults])
            raise ValueError(
                f"A reduced model has no error bound, since {names} can be negative. Write the "
                "form as a sum of semi-definite terms with positive weights: for instance, "
                "(1 + mu s) k is (1 + mu) (1 + s) k / 2 + (1 - mu) (1 - s) k / 2."
            )

    def _refuse_weights(self, mus: list, thetas: np.ndarray) -> None:
        faults = (thetas <= 0) & (self._used | ~self._used.any())
        for row, q in np.argwhere(faults)[:1]:
            raise ValueError(
                f"A reduced model has no error bound, since {self._operator.terms.forms.names[q]} "
                f"has the weight {thetas[row, q]:g} at mu = {mus[row]!r}. Each weight must be "
                "positive on the whole range, or zero on all of it."
            )

    def _between(self, seed: int) -> np.ndarray:
        """The listed weights, and some between them."""
        first, generator, mixed = self._first, np.random.default_rng(seed), []
        for trial in range(self._count if len(first) > 1 else 0):
            size = generator.integers(2, min(len(first), first.shape[1] + 1) + 1)
            rows, shares = (
                generator.choice(len(first), size, False),
                generator.dirichlet([1] * size),
            )
            theta = np.prod(first[rows] ** shares[:, None], axis=0)
            if trial % 4 == 0:
                theta = shares @ first[rows]
            elif trial % 4 == 1:
                # Parameters need not be numbers, and theta need not be defined between them.
                with contextlib.suppress(Exception):
                    mus = np.array([self._mus[k] for k in rows], dtype=float)
                    curved = self._weigh(np.tensordot(shares, mus, 1)[()])
                    theta = curved if np.array_equal(np.sign(curved), self._used) else theta
            mixed.append(theta)
        return np.vstack([first, *mixed])

    def draw(self, seed: int) -> np.ndarray:
        """Rows of weights from the range."""
        if self._box is None:
            return self._comm.bcast(self._between(seed))
        if not seed:
            return self._first
        with shared_errors(self._comm):
            mus = self._box.draw(self._count, seed)
            thetas = np.array([self._weigh(mu) for mu in mus])
            self._refuse_weights(mus, thetas)
        return self._comm.bcast(thetas)
