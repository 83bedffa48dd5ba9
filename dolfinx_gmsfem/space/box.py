"""A range of parameters between two bounds, and samples of the weights that it gives."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import real_array

# Along an axis, the weights are first evaluated at this many values of the parameter.
_FIRST_LEVELS = 17
# An interval is halved while the logarithm of a weight changes by more than this across it.
_LARGEST_STEP = 0.4
# The limits of that refinement. A weight that reaches zero would be refined without end.
_MOST_LEVELS = 400
_MOST_HALVINGS = 36
# The intervals beside each weight's extremes are halved this often, to find the peak.
_PEAK_HALVINGS = 4
# With several parameters, this share of the entries of inner samples is moved onto a face.
_ON_FACES = 0.25


@dataclass(frozen=True, eq=False)
class Box:
    """All parameters between two numbers, or between two arrays entry by entry.

    Pass it as ``training`` to `parametric_space`, or to `CoarseModel.reduce`. Its corners are
    never all listed, so it may have many entries. ``theta`` is called with a number if both
    bounds are numbers, and otherwise with an array. It must be defined on the whole box.

    Args:
        lower: The least value of each entry. Beside an array, a number stands for all entries.
        upper: The largest value of each entry.

    Raises:
        TypeError: If a bound is not made of real numbers.
        ValueError: If a bound is not finite, the shapes differ, or ``lower`` exceeds ``upper``.

    Example:
        >>> gms.Box(0.1, 10)
        Box(lower=0.1, upper=10.0)
        >>> gms.Box([0.1, 1], 10)
        Box(lower=[0.1, 1.0], upper=[10.0, 10.0])
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        bounds = {}
        for name, given in vars(self).items():
            wanted = f"{name} of Box must be a finite number or an array of them, not {given!r}."
            values = bounds[name] = real_array(given, TypeError(wanted))
            if not values.size or not np.isfinite(values).all():
                raise ValueError(wanted)
        lower, upper = bounds.values()
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise ValueError(
                f"lower and upper of Box must have one shape, not {lower.shape} and {upper.shape}."
            )
        if np.any(lower > upper):
            raise ValueError(f"lower of Box must not exceed upper, but {lower} exceeds {upper}.")
        for name, values in bounds.items():
            whole = np.broadcast_to(values, (lower + upper).shape)
            object.__setattr__(self, name, whole if whole.ndim else float(whole))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and np.array_equal(bounds_of(self), bounds_of(other))

    def __hash__(self) -> int:
        return hash(tuple(bounds_of(self).flat))

    def __repr__(self) -> str:
        lower, upper = bounds_of(self).tolist()
        return f"Box(lower={lower}, upper={upper})"


def bounds_of(box: Box) -> np.ndarray:
    """The lower and the upper bound of a box, stacked along a new first axis."""
    return np.array([box.lower, box.upper])


def contains(bounds: np.ndarray, mu: Any) -> bool:
    """Whether a parameter lies between the `bounds_of` a box, but for rounding."""
    try:
        point = np.asarray(mu, dtype=float).reshape(bounds.shape[1:])
    except (TypeError, ValueError):
        return False
    slack = 1e-9 * np.abs(bounds)
    return bool(np.all(point >= bounds[0] - slack[0]) and np.all(point <= bounds[1] + slack[1]))


def _steps(weights: np.ndarray) -> np.ndarray:
    """How much each row of weights differs from the next: about the logarithm of their ratio."""
    sizes = np.abs(weights[1:]) + np.abs(weights[:-1])
    # A weight that passes through zero belongs to a term that others must outweigh.
    crossing = (weights.min(axis=0) < 0) * np.abs(weights).max(axis=0)
    return (2 * np.abs(np.diff(weights, axis=0)) / (sizes + crossing + 1e-300)).max(axis=1)


class Samples:
    """Draws parameters from a box, evenly in how much the weights change.

    Each axis is followed through the centre. That finds where each weight is least and largest,
    which need not be at the ends, and whether the axis is one of logarithms.

    Args:
        box: The range.
        weigh: Gives the weights of a parameter.

    Attributes:
        centre: The parameter that is halfway along each axis.
    """

    def __init__(self, box: Box, weigh: Callable[[Any], np.ndarray]) -> None:
        self._weigh = weigh
        self._shape = np.shape(box.lower)
        lower, upper = bounds_of(box).reshape(2, -1)
        self._middle = (lower + upper) / 2
        try:
            weigh(self._parameter(self._middle))
        except (TypeError, IndexError) as error:
            if self._shape:
                raise
            raise TypeError(
                f"{str(error).rstrip('.')}. {box} holds single numbers. For several parameters, "
                "give it arrays as bounds."
            ) from error
        axes = [self._follow(k, *ends) for k, ends in enumerate(zip(lower, upper, strict=True))]
        self._levels, self._lengths, weights = zip(*axes, strict=True)
        # For each axis, its ends and the values at which a weight is extreme: the corners.
        self._corner_levels = []
        highs = []
        lows = []
        for levels, values in zip(self._levels, weights, strict=True):
            moving = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
            highs.append(levels[values.argmax(axis=0)])
            lows.append(levels[values.argmin(axis=0)])
            extremes = [*levels[[0, -1]], *highs[-1][moving], *lows[-1][moving]]
            self._corner_levels.append(np.unique(extremes))
        self._extremes = np.unique(np.hstack([highs, lows]).T, axis=0)
        self.centre = self._parameter(self._along(np.full((1, len(lower)), 0.5))[0])

    def _parameter(self, point: np.ndarray) -> Any:
        """A flat point as ``theta`` takes it: a number, or an array of the box's shape."""
        return point.reshape(self._shape).copy() if self._shape else float(point[0])

    def _follow(self, axis: int, lower: float, upper: float) -> tuple[np.ndarray, ...]:
        """Evaluate the weights along one axis through the middle of the box.

        Args:
            axis: The index of the entry that varies.
            lower: Its least value.
            upper: Its largest value.

        Returns:
            Ascending values of the entry, the share of the weights' whole change up to each, and
            a row of weights for each.
        """

        def weigh(levels: np.ndarray) -> np.ndarray:
            points = np.where(np.arange(len(self._middle)) == axis, levels[:, None], self._middle)
            return np.array([self._weigh(self._parameter(point)) for point in points])

        # Uneven, so that no wave of theta has a node at each.
        even = np.linspace(0, 1, _FIRST_LEVELS)
        levels = lower + (upper - lower) * (even + 0.02 * np.sin(np.pi * even) * np.sin(97 * even))
        levels = np.unique(np.append(levels[:-1], upper))
        weights = weigh(levels)
        for depth in range(_MOST_HALVINGS):
            coarse = _steps(weights) > _LARGEST_STEP
            if depth < _PEAK_HALVINGS:
                # A peak lies beside the best value so far.
                best = np.concatenate([weights.argmax(axis=0), weights.argmin(axis=0)])
                best = best[(best > 0) & (best < len(levels) - 1)]
                coarse[best] = coarse[best - 1] = True
            places = np.flatnonzero(coarse) + 1
            if not len(places) or len(levels) + len(places) > _MOST_LEVELS:
                break
            between = (levels[places - 1] + levels[places]) / 2
            levels = np.insert(levels, places, between)
            weights = np.insert(weights, places, weigh(between), axis=0)
        # An axis may do nothing at the centre, and yet matter elsewhere.
        steps = _steps(weights) + 1e-6 * np.diff(levels) / ((upper - lower) or 1.0)
        return levels, np.append(0.0, steps.cumsum()) / (steps.sum() or 1.0), weights

    def _along(self, shares: np.ndarray) -> np.ndarray:
        """The points at which the weights have made some shares of their change along each axis."""
        axes = zip(shares.T, self._lengths, self._levels, strict=True)
        return np.column_stack([np.interp(*axis) for axis in axes])

    def draw(self, count: int, seed: int = 0) -> list[Any]:
        """The centre, and then in random order the extremes of each weight and more parameters.

        Args:
            count: The most further parameters. Half are corners, or all corners if there are
                fewer, and half form a Latin hypercube.
            seed: Seeds a private generator.
        """
        generator = np.random.default_rng(seed)
        half = count // 2
        size = len(self._corner_levels)
        corners = np.column_stack([generator.choice(axis, half) for axis in self._corner_levels])
        strata = generator.permuted(np.tile(np.arange(half), (size, 1)), axis=1).T
        inside = self._along((strata + generator.random((half, size))) / half)
        if size > 1:
            # Few random points of a large box are near its faces and edges.
            inside = np.where(generator.random((half, size)) < _ON_FACES, corners, inside)
        if math.prod(map(len, self._corner_levels)) <= half:
            corners = np.array(list(itertools.product(*self._corner_levels)))
        points = np.unique(np.vstack([self._extremes, corners, inside]), axis=0)
        return [self.centre, *map(self._parameter, generator.permutation(points))]
