"""The function that carries the Dirichlet data into the domain.

Chi is a patch's function in the partition of unity. A rank's halo is the part of the fine mesh that
its patches cover.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..coarse.layout import Layout
from ..fine.affine_operator import AffineOperator
from ..local.assembly import Assembler, PatchData
from ..local.operators import Extension, extension_of
from ..parallel import anywhere, ranks_on_machine, shared_errors
from ..runtime import machine_memory, one_blas_thread

# The share of a machine's memory for local factors, once boundary values have been seen to change.
_KEPT_SHARE = 1 / 16


class Lift:
    """Extends Dirichlet values: the sum of chi times a local extension, over the patches.

    Args:
        layout: This rank's patches.
        assembler: Gives their matrices.
        theta: The weights of the terms, for the energy that the local extensions minimize.
        classic: Extend by a constant on each patch, as the paper does.
    """

    def __init__(
        self, layout: Layout, assembler: Assembler, theta: np.ndarray, classic: bool
    ) -> None:
        self._layout = layout
        self._assembler = assembler
        self._theta = theta
        self._dofs = layout.fixed_dofs
        self._classic = classic
        fixed = layout.nodes["fixed"].any(axis=1)
        self._touching = [i for i, patch in enumerate(layout.patches) if fixed[patch.nodes].any()]
        self._kept: dict[int, Extension] = {}
        # The last values that were lifted, each patch's part of their lift, and the sum.
        self._rest: np.ndarray | None = None
        self._parts: dict[int, np.ndarray] = {}
        self._last: np.ndarray | None = None

    def renewed(self, layout: Layout, assembler: Assembler, kept: set[int]) -> "Lift":
        """The lift for a changed form, which reuses what still holds.

        Args:
            layout: The patches, with the new coefficients.
            assembler: Gives their new matrices.
            kept: The indices of the patches on which the form has changed by a factor at most.
        """
        new = Lift(layout, assembler, self._theta, self._classic)
        new.resume(
            self._rest,
            {index: part for index, part in self._parts.items() if index in kept},
            {index: extension for index, extension in self._kept.items() if index in kept},
        )
        return new

    def resume(
        self, rest: np.ndarray | None, parts: dict[int, np.ndarray], kept: dict[int, Extension]
    ) -> None:
        """Take over the work of another lift.

        Args:
            rest: The boundary values that it lifted last, less their offset.
            parts: By the index of a patch, its part of the lift of those values.
            kept: By the index of a patch, the factorized extension operator.
        """
        self._rest = rest
        self._parts = parts
        self._kept = kept

    @functools.cached_property
    def _room(self) -> float:
        """The bytes of factors that this rank may keep. Collective."""
        return _KEPT_SHARE * machine_memory() / ranks_on_machine(self._layout.comm)

    def _extensions(self, wanted: list[int], room: float) -> Iterator[tuple[int, Extension]]:
        """The extension operators of some patches. New ones are kept, up to ``room`` bytes."""
        missing = [index for index in wanted if index not in self._kept]
        yield from [(index, self._kept[index]) for index in wanted if index in self._kept]
        used = sum(extension.factor.nbytes for extension in set(self._kept.values()))
        values = None
        for index, data in self._assembler.patches(missing, {"A+"}):
            # Patches on the same cells come in a row, and share their values.
            if data.values is not values:
                extension = Extension(data, self._theta)
                values = data.values
                used += extension.factor.nbytes
            if used < room:
                self._kept[index] = extension
            yield index, extension

    def _local_extensions(self, data: np.ndarray, room: float) -> Iterator[tuple[int, np.ndarray]]:
        """The local function of each patch that has no part yet, which chi is to multiply."""
        layout = self._layout
        wanted = [index for index in self._touching if index not in self._parts]
        if not self._classic:
            for index, extension in self._extensions(wanted, room):
                yield index, extension(data[layout.dofs(layout.patches[index].nodes)])
            return
        for index in wanted:
            patch = layout.patches[index]
            bs = layout.block_size
            # The value at the vertex is that at the Dirichlet node where chi is largest.
            weights = layout.chi(patch).reshape(-1, bs) * layout.nodes["fixed"][patch.nodes]
            values = data.reshape(-1, bs)[patch.nodes[weights.argmax(axis=0)], np.arange(bs)]
            yield index, np.tile(values * (weights.max(axis=0) > 0), len(patch.nodes))

    def _split(
        self, terms: AffineOperator, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The constant or rigid-body mode nearest to boundary values, and the rest, if any."""
        offset = terms.offset(self._dofs, values)
        rest = values - offset[self._dofs]
        varies = anywhere(self._layout.comm, np.any(np.abs(rest) > 1e-14 * np.abs(values)))
        return offset, rest if varies else None

    def _start(self, rest: np.ndarray) -> np.ndarray:
        """Forget the lift of any other boundary values, and return these on the halo."""
        if not self._holds(rest):
            self._rest = rest
            self._parts = {}
            self._last = None
        values = np.zeros(len(self._layout.fixed))
        values[self._dofs] = rest
        return self._layout.window.read(values)

    def _holds(self, rest: np.ndarray) -> bool:
        """Whether these are the boundary values that were lifted last."""
        return self._rest is not None and not anywhere(
            self._layout.comm, np.any(self._rest != rest)
        )

    def _add(self, index: int, extended: np.ndarray) -> None:
        layout = self._layout
        patch = self._layout.patches[index]
        self._parts[index] = (layout.chi(patch) * extended)[layout.dofs(patch.shape.support)]

    def during_build(
        self, terms: AffineOperator, values: np.ndarray
    ) -> Callable[[int, PatchData], None]:
        """A function that lifts some values from patches as they pass, to save their assembly."""
        layout = self._layout
        rest = self._split(terms, values)[1]
        data = None if rest is None or self._classic else self._start(rest)

        def take(index: int, patch: PatchData) -> None:
            if data is not None and patch.fixed.any():
                given = data[layout.dofs(layout.patches[index].nodes)]
                self._add(index, extension_of(patch, self._theta)(given))

        return take

    def __call__(self, terms: AffineOperator, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lift the values on the owned Dirichlet dofs. Collective.

        Returns:
            The owned entries of two functions whose sum has those values: a constant or rigid-body
            mode that has no energy in ``terms``, and the rest.
        """
        offset, rest = self._split(terms, values)
        layout = self._layout
        if rest is None:
            return offset, np.zeros(len(offset))
        if self._last is None or not self._holds(rest):
            varies = self._rest is not None and not self._holds(rest)
            room = self._room if varies else 0
            data = self._start(rest)
            with shared_errors(layout.comm), one_blas_thread():
                for index, extended in self._local_extensions(data, room):
                    self._add(index, extended)
            data[:] = 0.0
            for index, part in self._parts.items():
                data[layout.dofs(layout.patches[index].support)] += part
            self._last = layout.window.add(data)
            self._last[self._dofs] = rest
        return offset, self._last
