"""The choices that define a variant of the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..arguments import one_of, positive_number, whole_number
from ..coarse.layout import CoarseLayers
from ..coarse.partitions import PARTITIONS
from ..selection import DEFAULT_EIGENPROBLEM
from .harmonic import Harmonic, HarmonicSampler
from .randomized import Randomized, RandomSampler
from .snapshots import Sampler
from .spectral import Spectral, SpectralSampler

EIGENPROBLEMS = (DEFAULT_EIGENPROBLEM, "A/S", "A+/A", "A/S+", "A+/S+", "A+/S", "S/A+", "S+/A")
# The kinds of snapshots: what the user gives, and what makes them.
SAMPLERS: dict[type, type[Sampler]] = {
    Randomized: RandomSampler,
    Harmonic: HarmonicSampler,
    Spectral: SpectralSampler,
}


def _eigenproblem_names(value: Any) -> tuple[str, ...]:
    """Return the checked argument ``eigenproblem`` as a tuple."""
    names = tuple(value) if isinstance(value, list | tuple) and value else (value,)
    for name in names:
        one_of("eigenproblem", name, EIGENPROBLEMS)
    if len(set(names)) < len(names):
        raise ValueError(f"eigenproblem must name each problem once, not {value!r}.")
    return names


@dataclass(frozen=True)
class Method:
    """A variant of the method. ``Method()`` is the default one.

    Omega is a subdomain with its overlap, and omega+ is its oversampled patch. A and S are the
    stiffness and the mass on omega, A+ and S+ those on omega+, and B is the energy of a function
    times the partition of unity.

    Args:
        snapshots: `Randomized`, `Harmonic` or `Spectral`.
        eigenproblem: ``"K/M"`` keeps the smallest eigenvalues of K x = lambda M x. A sequence
            of such names keeps the union of their modes.
        oversampling: Layers of fine cells around omega, or `CoarseLayers`. By default, about a
            tenth of a subdomain's side; on a coarse grid four layers, and two in 3D.
        partition_of_unity: ``"linear"`` or ``"multiscale"``.
        classic: Treat the boundary as the paper does, and add no source modes.
        weight: ``"kappa"`` takes the mass form as given. ``"gradient"`` multiplies it by
            H^2 times the sum of the squared gradients of the partition of unity.
        damping: In the eigenproblem, divide the forms by this factor in omega+ outside omega.
        dirichlet_modes: Add this many modes of A+/S+ that vanish on the boundary of omega+.
        pooled: In a parametric space, pool the snapshots over the training values and reduce
            them with the averaged coefficient, as the paper does.

    Raises:
        TypeError, ValueError: For an unknown choice. The message lists the known ones.

    Example:
        >>> method = gms.Method(snapshots=gms.Harmonic(), oversampling=2)
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs, method=method)
        >>> space.method.oversampling
        2
    """

    snapshots: Any = field(default_factory=Randomized)
    eigenproblem: str | Sequence[str] = DEFAULT_EIGENPROBLEM
    oversampling: int | CoarseLayers | None = None
    partition_of_unity: str = "linear"
    classic: bool = False
    weight: str = "kappa"
    damping: float = 1.0
    dirichlet_modes: int = 0
    pooled: bool = False

    def __post_init__(self) -> None:
        sampler(self)
        names = _eigenproblem_names(self.eigenproblem)
        object.__setattr__(self, "eigenproblem", names[0] if len(names) == 1 else names)
        if not isinstance(self.oversampling, CoarseLayers | None):
            whole_number("oversampling", self.oversampling, 0)
        one_of("partition_of_unity", self.partition_of_unity, PARTITIONS)
        one_of("weight", self.weight, ("kappa", "gradient"))
        if positive_number("damping", self.damping, math.inf) < 1:
            raise ValueError(f"damping is a divisor and must be at least 1, not {self.damping}.")
        whole_number("dirichlet_modes", self.dirichlet_modes, 0)
        for name in ("classic", "pooled"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")


@dataclass(frozen=True)
class Online:
    """The reduction of a parametric space for each new parameter.

    Args:
        modes: Keep this many modes a vertex.
        threshold: Or keep the eigenvalues below this. With neither, the offline rule applies.
        eigenproblem: As in `Method`. By default, that of the offline stage.

    Raises:
        TypeError, ValueError: For an unknown eigenproblem. `ParametricProblem` checks the rest.

    Example:
        >>> forms = [a, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx]
        >>> family = gms.parametric_space(
        ...     forms, lambda mu: (1, mu), [1, 100], gms.Subdomains(4), bcs=bcs, online=True
        ... )
        >>> problem = gms.ParametricProblem(family, L, bcs=bcs, online=gms.Online(modes=10))
        >>> uh = problem.solve(30.0)
        >>> problem.dim < family.dim
        True
    """

    modes: int | Sequence[int] | None = None
    threshold: float | Sequence[float] | None = None
    eigenproblem: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.eigenproblem is not None:
            object.__setattr__(self, "eigenproblem", _eigenproblem_names(self.eigenproblem))


def with_oversampling(method: Method, layers: int) -> Method:
    """Return the method with this oversampling, unless it has its own."""
    return replace(method, oversampling=layers) if method.oversampling is None else method


def eigenproblems(method: Method) -> tuple[str, ...]:
    """Return the names of a method's eigenproblems."""
    return _eigenproblem_names(method.eigenproblem)


def sampler(method: Method) -> Sampler:
    """Return the sampler that makes a method's snapshots."""
    for kind, maker in SAMPLERS.items():
        if isinstance(method.snapshots, kind):
            return maker(method.snapshots)
    kinds = ", ".join(kind.__name__ for kind in SAMPLERS)
    raise TypeError(f"snapshots must be an instance of one of {kinds}, not {method.snapshots!r}.")


def matrix_names(method: Method) -> set[str]:
    """Return which of A, A+, S, S+ and B a method needs."""
    names = {"A+", "B"}.union(*(name.split("/") for name in eigenproblems(method)))
    return names | sampler(method).matrices | ({"S+"} if method.dirichlet_modes else set())


def assembled_names(method: Method, wanted: set[str]) -> set[str]:
    """Return the names of the matrices to assemble, from which the wanted ones are made."""
    names = wanted - {"B"} | {"A+"}
    if method.damping != 1:
        names |= {name[0] for name in names}
    return names | {"A"} if "S" in names else names


def bounds_error(method: Method) -> bool:
    """Return whether the eigenvalues that a method leaves out bound a two-level step's error."""
    return (
        DEFAULT_EIGENPROBLEM in eigenproblems(method)
        and sampler(method).bounds_error
        and PARTITIONS[method.partition_of_unity].bounds_error
        and method.damping == 1
        and not (method.classic or method.pooled)
    )
