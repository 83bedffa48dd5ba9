"""Shares parts of builds that would be computed again from the very same arrays.

Many tests build on equal meshes with equal coarse grids, and only kappa or the method differs. On
their small patches the submeshes, orderings and sparsity patterns take a quarter of a build. Each
result is kept under all that it depends on, so a build's numbers do not depend on earlier ones.
"""

import copy

import numpy as np
from dolfinx import fem
from recent import Recent

from dolfinx_gmsfem.coarse import patches
from dolfinx_gmsfem.local import assembly, pencil, spectral

# A submesh holds several of MPICH's 2,000 communicators.
_MOST_SUBMESHES = 80
# Enough for two results on each patch of a 10 x 10 grid.
_MOST_RESULTS = 250
# A smaller eigenproblem is solved about as fast as it is looked up.
_LARGE_PENCIL = 40


def _with_forms(assembler, forms, constants):
    """A copy of a `MeshAssembler` that has the same submesh, but other forms."""
    result = copy.copy(assembler)
    result._forms, result._bound = forms, {}
    result._constants = [fem.Constant(assembler._mesh, value) for value in constants]
    return result


def share(monkeypatch):
    """Let all builds share these parts, until the monkeypatch is undone."""
    orders, patterns, modes, pencils = (Recent(_MOST_RESULTS) for _ in range(4))
    submeshes = Recent(_MOST_SUBMESHES)
    new_order, new_pattern = patches._narrow_order, assembly.Pattern
    new_pencil = pencil.solve_pencil
    new_modes, new_assembler = spectral._sparse_modes, assembly.Assembler._mesh_assembler

    def order(cells, points, banded):
        return orders.get([cells, points], [banded], lambda: new_order(cells, points, banded))

    def pattern(*arrays):
        return patterns.get(arrays, [], lambda: new_pattern(*arrays))

    def sparse_modes(K, M, count):
        arrays = [x for X in (K, M) for x in (X.data, X.indices, X.indptr)]
        return modes.get(arrays, [count], lambda: new_modes(K, M, count))

    def solve_pencil(K, M, shift, tests):
        if len(K) < _LARGE_PENCIL:
            return new_pencil(K, M, shift, tests)
        pairs = pencils.get([K, M, tests], [shift], lambda: new_pencil(K, M, shift, tests))
        return copy.deepcopy(pairs)

    def mesh_assembler(self, parent, cells, table):
        forms, made = self._forms, []

        def without_forms():
            # The forms would keep the test's mesh alive, which all ranks must drop together.
            assembler, rows = new_assembler(self, parent, cells, table)
            made.append(assembler)
            return _with_forms(assembler, None, []), rows

        functions = [forms.ufl[0].arguments()[0], *forms.coefficients]
        elements = [parent.ufl_domain().ufl_coordinate_element()]
        elements += [function.ufl_element() for function in functions]
        # A submesh depends on the order of its cells and nodes in the parent, not on their indices.
        nodes = np.unique(parent.geometry.dofmaps[0][cells], return_inverse=True)[1]
        kept, rows = submeshes.get([np.argsort(cells), nodes, table], elements, without_forms)
        return made[0] if made else _with_forms(kept, forms, self._constants), rows

    monkeypatch.setattr(patches, "_narrow_order", order)
    monkeypatch.setattr(spectral, "_sparse_modes", sparse_modes)
    monkeypatch.setattr(pencil, "solve_pencil", solve_pencil)
    monkeypatch.setattr(assembly, "Pattern", pattern)
    monkeypatch.setattr(assembly.Assembler, "_mesh_assembler", mesh_assembler)
