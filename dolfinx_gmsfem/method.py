"""The choices that define a variant of the method."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

DEFAULT_EIGENPROBLEM = "A+/B"
EIGENPROBLEMS = (DEFAULT_EIGENPROBLEM, "A/S", "A+/A", "A/S+", "A+/S+", "A+/S", "S/A+", "S+/A")


def whole_number(name: str, value: Any, least: int) -> int:
    """Check an integer argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def positive_number(name: str, value: Any, below: float | None = None) -> float:
    """Check a real argument."""
    wanted = "a positive number" if below is None else f"a number between 0 and {below:g}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if not float(value) > 0 or (below is not None and float(value) >= below):
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return float(value)


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _eigenproblem_names(value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple) and value else (value,)
    for name in names:
        _one_of("eigenproblem", name, EIGENPROBLEMS)
    if len(set(names)) < len(names):
        raise ValueError(f"eigenproblem must name each problem once, not {value!r}.")
    return names


@dataclass(frozen=True)
class Randomized:
    """Random harmonic snapshots, sharpened by one step of subspace iteration.

    Args:
        seed: Seeds a private generator. The same seed gives the same space.
    """

    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0)


@dataclass(frozen=True)
class Harmonic:
    """One harmonic extension for each dof on the boundary of omega+.

    Args:
        compress: First cut the snapshots to this many modes of A+/S.
    """

    compress: int | None = None

    def __post_init__(self) -> None:
        if self.compress is not None:
            whole_number("compress", self.compress, 1)


@dataclass(frozen=True)
class Spectral:
    """The first modes of the Neumann problem A+/S+.

    Args:
        count: How many modes.
        compress: First cut the snapshots to this many modes of A+/S.
    """

    count: int
    compress: int | None = None

    def __post_init__(self) -> None:
        whole_number("count", self.count, 1)
        if self.compress is not None:
            whole_number("compress", self.compress, 1)


@dataclass(frozen=True)
class CoarseLayers:
    """Oversampling by ``n`` rings of coarse cells."""

    n: int

    def __post_init__(self) -> None:
        whole_number("n of CoarseLayers", self.n, 0)


@dataclass(frozen=True)
class Method:
    """A variant of the method. ``Method()`` is the default one.

    Args:
        snapshots: `Randomized`, `Harmonic` or `Spectral`.
        eigenproblem: ``"K/M"`` keeps the smallest eigenvalues of K x = lambda M x. A sequence
            of such names keeps the union of their modes.
        oversampling: Layers of fine cells around omega, or `CoarseLayers`. By default, four
            layers, and two in 3D.
        partition_of_unity: ``"linear"`` or ``"multiscale"``.
        classic: Treat the boundary as the paper does, and add no source modes.
        weight: ``"kappa"`` takes the mass form as given. ``"gradient"`` multiplies it by
            H^2 times the sum of the squared gradients of the partition of unity.
        damping: In the eigenproblem, divide the forms by this factor in omega+ outside omega.
        dirichlet_modes: Add this many modes of A+/S+ that vanish on the boundary of omega+.
        pooled: In a parametric space, pool the snapshots over the training values and reduce
            them with the averaged coefficient, as the paper does.
    """

    snapshots: Randomized | Harmonic | Spectral = field(default_factory=Randomized)
    eigenproblem: str | Sequence[str] = DEFAULT_EIGENPROBLEM
    oversampling: int | CoarseLayers | None = None
    partition_of_unity: str = "linear"
    classic: bool = False
    weight: str = "kappa"
    damping: float = 1.0
    dirichlet_modes: int = 0
    pooled: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.snapshots, Randomized | Harmonic | Spectral):
            raise TypeError(
                "snapshots must be Randomized(), Harmonic() or Spectral(count), "
                f"not {self.snapshots!r}."
            )
        names = _eigenproblem_names(self.eigenproblem)
        object.__setattr__(self, "eigenproblem", names[0] if len(names) == 1 else names)
        if not isinstance(self.oversampling, CoarseLayers | None):
            whole_number("oversampling", self.oversampling, 0)
        _one_of("partition_of_unity", self.partition_of_unity, ("linear", "multiscale"))
        _one_of("weight", self.weight, ("kappa", "gradient"))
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
    """

    modes: int | Sequence[int] | None = None
    threshold: float | Sequence[float] | None = None
    eigenproblem: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.eigenproblem is not None:
            object.__setattr__(self, "eigenproblem", _eigenproblem_names(self.eigenproblem))


def with_oversampling(method: Method, dimension: int) -> Method:
    """The method with its default oversampling filled in. In 3D, patches grow fast with it."""
    if method.oversampling is not None:
        return method
    return replace(method, oversampling=2 if dimension == 3 else 4)


def eigenproblems(method: Method) -> tuple[str, ...]:
    """The names of a method's eigenproblems."""
    return _eigenproblem_names(method.eigenproblem)


def compression(method: Method) -> int | None:
    """The number of modes of A+/S that the snapshots are cut to, if any."""
    return None if isinstance(method.snapshots, Randomized) else method.snapshots.compress


def matrix_names(method: Method) -> set[str]:
    """Which of A, A+, S, S+ and B a method needs."""
    names = {"A+", "B"}.union(*(name.split("/") for name in eigenproblems(method)))
    if compression(method) is not None:
        names.add("S")
    if isinstance(method.snapshots, Spectral) or method.dirichlet_modes:
        names.add("S+")
    return names


def assembled_names(method: Method, wanted: set[str]) -> set[str]:
    """The matrices to assemble, from which the wanted ones are made."""
    names = wanted - {"B"} | {"A+"}
    if method.damping != 1:
        names |= {name[0] for name in names}
    return names | {"A"} if "S" in names else names


def bounds_error(method: Method) -> bool:
    """Whether the eigenvalues that were left out bound the error, with no further check."""
    return (
        DEFAULT_EIGENPROBLEM in eigenproblems(method)
        and not isinstance(method.snapshots, Spectral)
        and compression(method) is None
        and method.partition_of_unity == "linear"
        and method.damping == 1
        and not (method.classic or method.pooled)
    )
