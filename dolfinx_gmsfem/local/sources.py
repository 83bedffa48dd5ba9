"""The loads whose local responses a patch holds: a constant, and on a subdomain polynomials."""

import functools
import itertools
import math

import numpy as np
from numpy.polynomial import legendre

# The most polynomials of a scalar patch. With components, each costs more, and fewer are taken.
_MOST = 36
# A patch that fills more than this share of the domain's cube is one of few, so that a space for
# smooth loads can afford more polynomials in proportion, up to the second number.
_LARGE_VOLUME = 0.12
_MOST_ON_LARGE_PATCH = 90
_HIGHEST_DEGREE = 7
# The degrees of a constant load.
CONSTANT = np.zeros((1, 1), dtype=np.int64)


@functools.cache
def _candidates(gdim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of degrees by axis, and the size of each such Legendre term in exp(i x)."""
    orders = range(_HIGHEST_DEGREE + 1)
    degrees = np.array(list(itertools.product(orders, repeat=gdim)))
    sizes = [1 / math.prod(range(1, 2 * n, 2)) / math.sqrt(2 * n + 1) for n in orders]
    return degrees, np.take(sizes, degrees).prod(axis=1)


def source_degrees(
    reach: np.ndarray, tol: float, components: int, for_smooth_loads: bool = False
) -> np.ndarray:
    """Return the polynomials that hold a load with one wave across the domain.

    Args:
        reach: The sides of the patch over the longest side of the domain, shape (gdim,).
        tol: The relative accuracy to which they should hold it.
        components: The components of the solution, each of which gets every polynomial.
        for_smooth_loads: Allow more polynomials on a patch that is large for its domain.

    Returns:
        The degree of each polynomial along each axis, shape (count, gdim).
    """
    most = _MOST
    if for_smooth_loads:
        most = int(np.clip(_MOST * reach.prod() / _LARGE_VOLUME + 1e-6, most, _MOST_ON_LARGE_PATCH))
    degrees, sizes = _candidates(len(reach))
    # Rounding must not decide between equal terms.
    sizes = (sizes * ((np.pi * reach) ** degrees).prod(axis=1)).astype(np.float32).round(6)
    sizes[0] = np.inf
    order = np.argsort(-sizes, kind="stable")[: max(most // components**2, 1)]
    return degrees[order[sizes[order] > 0.5 * tol]]


def polynomials(points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return products of Legendre polynomials on the points' box, shape (points, polynomials)."""
    values = np.ones((len(points), len(degrees)))
    for x, wanted in zip(points.T, degrees.T, strict=False):
        if wanted.any():
            scaled = 2 * (x - x.min()) / np.ptp(x) - 1
            values *= legendre.legvander(scaled, wanted.max())[:, wanted]
    return values
