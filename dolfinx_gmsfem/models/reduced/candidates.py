"""The weights that a reduced model is trained for, and the reference of its error bound."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...fine.cell_checks import check_cells
from ...parallel import shared_errors
from ...runtime import warn
from ...solvers.operator import Operator
from ...space.box import Box, Samples
from ...space.parametric.coercivity import Coercivity
from ...space.parametric.parameters import is_trained_for, listed, same_on_all_ranks, weights_of

# How many weights are drawn at a time: a fixed number, and more for each term up to a limit.
_DRAWN = 128
_DRAWN_PER_TERM = 64
_MOST_DRAWN = 1024
# A range with a coercivity constant below this is also sampled by the logarithm of that constant.
_NEARLY_SINGULAR = 0.1


class Candidates:
    """Draws weights from the range of a reduced model. Methods are collective.

    Args:
        operator: An operator of the space.
        parameters: The argument of `CoarseModel.reduce`: a `Box`, a list, or None.

    Attributes:
        typical: The mean weights. The mean is geometric for a weight that is always positive.
        coercivity: Bounds the form of each drawn row from below by that of its reference weights.
        spread: The most that a term exceeds its typical size, over the coercivity constant.

    Raises:
        ValueError: If a parameter of the range has no error bound.
    """

    def __init__(self, operator: Operator, parameters: Any) -> None:
        self._operator = operator
        self._comm = operator.comm
        self._names = np.array(operator.terms.forms.names)
        count = len(operator.theta)
        theta = operator.decomposition.theta or (lambda _: operator.theta)
        parameters = [None] if parameters is None else parameters
        self._weigh = functools.partial(weights_of, theta, count=count)
        self._count = min(_DRAWN + _DRAWN_PER_TERM * count, _MOST_DRAWN)
        with shared_errors(self._comm):
            self._box = Samples(parameters, self._weigh) if isinstance(parameters, Box) else None
            mus = self._box.draw(self._count) if self._box else listed("parameters", parameters)
            first = np.array([self._weigh(mu) for mu in mus])
        same_on_all_ranks(self._comm, "parameters", first)
        self._mus = mus
        self._first = first
        self._used = first.any(axis=0)
        positive = (first > 0).all(axis=0) & operator.terms.findings.semidefinite
        # Then the least ratio of weights is the coercivity bound, and no cell matrix is needed.
        self._by_ratios = bool(self._used.any() and positive[self._used].all())
        # Uneven shares keep the mean of a weight with a symmetric range from being exactly zero.
        self.typical = np.average(first, axis=0, weights=np.linspace(1.0, 1.01, len(first)))
        # Where terms cancel, only an arithmetic mean of all weights is sure to be positive.
        if np.all(first >= 0) and operator.terms.findings.semidefinite[self._used].all():
            self.typical[positive] = np.exp(np.log(first[:, positive]).mean(axis=0))
        self.coercivity, constants = self._choose_reference()
        self._least_constant = constants.min()
        sizes = np.where(positive, self.typical, np.abs(first).mean(axis=0))
        excess = (np.abs(first[:, self._used]) / sizes[self._used]).max(axis=1)
        self.spread = float((excess / constants).max())
        self._warn_if_untrained()

    def _warn_if_untrained(self) -> None:
        operator = self._operator
        changed = operator.stale and operator.decomposition.theta
        for mu, weights in zip(self._mus, self._first, strict=True):
            if changed or not is_trained_for(operator.training, mu, weights):
                warn(f"mu = {mu!r} lies outside the training range, so tol may not hold.")
                return

    def _check_reference(self, weights: np.ndarray) -> None:
        """Refuse weights whose form is not positive on each cell, or has a larger null space."""
        operator = self._operator
        if self._by_ratios and weights.all():
            return
        absent = ", ".join(self._names[weights == 0])
        name = f"The form without {absent}" if absent else "The mean form of the range"
        check_cells(operator.fine, operator.terms.forms, {name: weights})
        if operator.with_weights(weights).null_space.count != operator.null_space.count:
            raise ValueError(f"{name} leaves a rigid-body mode free. Use ParametricProblem.")

    def _lower_bounds(self, coercivity: Coercivity, thetas: np.ndarray) -> Iterator[float]:
        """A lower bound on the coercivity constant of each row, computed as it is asked for."""
        if self._by_ratios:
            return map(coercivity.known.least_ratio, thetas)
        return coercivity.lower_bounds(thetas)

    def _constants(self, coercivity: Coercivity, thetas: np.ndarray) -> np.ndarray:
        """The `_lower_bounds` as an array, with zeros from the first that is zero onward."""
        positive = list(itertools.takewhile(bool, self._lower_bounds(coercivity, thetas)))
        return np.append(positive, np.zeros(len(thetas) - len(positive)))

    def _bounds_against(self, reference: np.ndarray) -> tuple[Coercivity, np.ndarray]:
        """The coercivity bounds of a reference, and the constants of the first samples."""
        coercivity = Coercivity(self._operator.terms, reference)
        if not self._by_ratios:
            # They also serve the parameters that no sample is near.
            coercivity.find_intervals()
        return coercivity, self._constants(coercivity, self._first)

    def _choose_reference(self) -> tuple[Coercivity, np.ndarray]:
        """Bounds against a reference that serves all first samples, and their constants."""
        terms = self._operator.terms
        first = self._first
        try:
            self._check_reference(self.typical)
        except ValueError as error:
            if np.any(first < 0):
                row = first.min(axis=1).argmin()
                raise self._refusal(self._mus[row], first[row]) from error
            raise
        coercivity, constants = self._bounds_against(self.typical)
        if constants.all():
            return coercivity, constants
        refusal = self._refusal(self._mus[constants.argmin()], first[constants.argmin()])
        # No cell bounds a mass term by the others, even if a Dirichlet condition does on the whole
        # mesh. So such a term is left out of the reference if it can vanish.
        vanishing = self._used & terms.findings.semidefinite & (first.min(axis=0) == 0)
        for absent in (vanishing & terms.reactive, vanishing):
            with contextlib.suppress(ValueError):
                if absent.any():
                    reference = np.where(absent, 0.0, self.typical)
                    self._check_reference(reference)
                    coercivity, constants = self._bounds_against(reference)
            if constants.all():
                return coercivity, constants
        raise refusal

    def _refusal(self, mu: Any, theta: np.ndarray) -> ValueError:
        """The error for a parameter whose form has no positive lower bound."""
        cause = f"the form is singular or indefinite on some cell at mu = {mu!r}"
        for q in np.flatnonzero((theta <= 0) & (self._used | ~self._used.any()))[:1]:
            cause = (
                f"{self._names[q]} has the weight {theta[q]:g} at mu = {mu!r}, and the other terms "
                "do not keep the form coercive"
            )
        return ValueError(
            f"A reduced model has no error bound, since {cause}. Narrow the range, or use "
            "ParametricProblem."
        )

    def _skewed_mixture(self, thetas: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """A convex combination of rows, whose shares span the decades of the constants."""
        shares = min(self._least_constant, _NEARLY_SINGULAR) ** generator.random(len(thetas))
        shares[0] = 1.0
        return shares @ thetas / shares.sum()

    def _between(self, seed: int) -> np.ndarray:
        """The listed weights, and then random ones between them, as rows."""
        first = self._first
        generator = np.random.default_rng(seed)
        mixed = []
        for trial in range(self._count if len(first) > 1 else 0):
            size = generator.integers(2, min(len(first), first.shape[1] + 1) + 1)
            rows = generator.choice(len(first), size, False)
            shares = generator.dirichlet([1] * size)
            if trial % 4 == 0:
                theta = shares @ first[rows]
            elif self._by_ratios:
                theta = np.prod(first[rows] ** shares[:, None], axis=0)
            else:
                theta = self._skewed_mixture(first[rows], generator)
            if trial % 4 == 1:
                # Parameters need not be numbers, and theta need not be defined between them.
                with contextlib.suppress(Exception):
                    mus = np.array([self._mus[k] for k in rows], dtype=float)
                    curved = self._weigh(np.tensordot(shares, mus, 1)[()])
                    same_signs = np.array_equal(np.sign(curved), self._used)
                    theta = curved if same_signs or not self._by_ratios else theta
            mixed.append(theta)
        return np.vstack([first, *mixed])

    def draw(self, seed: int) -> np.ndarray:
        """Rows of weights from the range, each of which `coercivity` then has a bound for."""
        if self._box is None:
            thetas = self._comm.bcast(self._between(seed))
            # Between listed parameters, a curved theta may leave the positive forms.
            return thetas[[alpha > 0 for alpha in self._lower_bounds(self.coercivity, thetas)]]
        mus = self._box.draw(self._count, seed) if seed else self._mus
        with shared_errors(self._comm):
            thetas = np.array([self._weigh(mu) for mu in mus])
        thetas = self._comm.bcast(thetas)
        constants = self._constants(self.coercivity, thetas)
        if not constants.all():
            raise self._refusal(mus[constants.argmin()], thetas[constants.argmin()])
        if self._by_ratios or self._least_constant >= _NEARLY_SINGULAR:
            return thetas
        generator = np.random.default_rng(seed)
        weakest = np.argsort(constants, kind="stable")[: len(thetas) // 8 + 1]
        pairs = [[generator.choice(weakest), generator.integers(len(thetas))] for _ in mus[::2]]
        mixed = np.array([self._skewed_mixture(thetas[pair], generator) for pair in pairs])
        return np.vstack([thetas, mixed[self._constants(self.coercivity, mixed) > 0]])
