"""The suite's fine solve, with its kept factors, gives what DOLFINx gives from nothing."""

from cases import channels
from dolfinx.fem import petsc
from fine_solve import DIRECT
from numpy.testing import assert_allclose


def test_new_loads_boundary_values_and_coefficients():
    for case in (channels(8, 10.0), channels(8, 10.0)):
        changes = [case.f.value[...], case.g.x.array, case.kappa.x.array]
        for values in changes:
            values += 1.0
            options = {"petsc_options": DIRECT, "petsc_options_prefix": "plain_"}
            plain = petsc.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
            assert_allclose(case.fine().x.array, plain.solve().x.array, rtol=1e-12)
