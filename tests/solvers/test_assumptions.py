"""What the solvers could take for granted gets the right answer, or an error with its cause."""

from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    QUAD,
    WORLD,
    Family,
    channels,
    diffusion,
    elasticity,
    family,
    gathered,
    square,
    wells,
)
from dolfinx import cpp, fem, mesh
from dolfinx.fem import petsc
from in_process import run_here

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks
serial = pytest.mark.serial
FIELD = gms.fields.channels((24, 24), 1e4, seed=2)


def left(x):
    return x[0] < 1e-9


@pytest.fixture(scope="module")
def built():
    case = square(FIELD, g=lambda x: 1 + x[1], where=left)
    return case, case.space((4, 4))


def test_a_lifted_vector_is_refused(built):
    case, space = built
    b = petsc.assemble_vector(fem.form(case.L))
    petsc.apply_lifting(b, [fem.form(case.a)], [case.bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, case.bcs)
    with pytest.raises(ValueError, match=r"L holds the values of bcs.*apply_lifting"):
        gms.LinearProblem(case.a, b, space, bcs=case.bcs).solve(check=False)
    with pytest.raises(ValueError, match=r"loads\[0\] holds the values of bcs"):
        gms.CoarseModel(case.problem(space), [b])


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "telescope"},
        {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-3},
        {"pc_type": "jacobi", "ksp_convergence_test": "skip", "ksp_max_it": 5},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2},
    ],
    ids=["telescope", "low rank", "five steps", "loose"],
)
def test_an_inexact_coarse_solver_keeps_tol_or_is_named(built, options):
    case, space = built

    def by_model(problem):
        model = gms.CoarseModel(problem)
        model.solve()
        return model.prolong()

    for solve in (gms.LinearProblem.solve, by_model):
        try:
            uh = solve(case.problem(space, petsc_options=options))
        except RuntimeError as error:
            assert "The coarse solver is not exact" in str(error)
        else:
            assert case.error(uh) <= 0.01


def test_a_strict_coarse_solver_recovers_from_a_dependent_basis():
    case = square(np.ones((16, 16)), where=left)
    options = {"ksp_error_if_not_converged": True}
    assert (
        case.error(case.problem(case.space((8, 8), tol=1e-3), petsc_options=options).solve())
        <= 1e-3
    )


@serial
def test_terms_with_signs_near_a_training_value():
    case = square(FIELD, g=lambda x: 0 * x[0], where=left)
    pair = Family(case, 100 * FIELD.T - FIELD)
    problem = pair.problem(pair.space([0, 1], (4, 4), tol=0.02))
    model = gms.CoarseModel(problem)
    for r in (1e-6, 1e-4, 0.999):
        assert pair.error(problem.solve(r), r) <= 0.02
        model.solve(mu=r)
        assert pair.error(model.prolong(), r) <= 0.02


@serial
def test_a_model_holds_a_well_between_far_training_values():
    pair = Family(
        square(np.ones((24, 24)), f=0.0, g=lambda x: 0 * x[0], where=left), (FIELD > 1) + 1e-12
    )
    row, column = np.argwhere(FIELD > 1)[20]
    well = wells(pair.case, [((column + 0.5) / 24, (row + 0.5) / 24)], [1])[0]
    model = gms.CoarseModel(pair.problem(pair.space([0, 1e6], (4, 4), tol=0.02), well))
    for r in (3, 30, 1e3):
        model.solve(mu=r)
        assert pair.error(model.prolong(), r, well) <= 0.02


@serial
def test_a_model_in_threads():
    pair = family(16)
    problem = pair.problem(pair.space([0.1, 10], (2, 2), tol=0.1))
    model = gms.CoarseModel(problem, outputs=[pair.case.L])

    def ask(mu):
        return np.append(model.solve(mu=mu), model.prolong().x.array)

    mus = [0.1, 10, 1] * 30
    with ThreadPoolExecutor(2) as pool:
        assert np.array(list(pool.map(ask, mus))) == pytest.approx(np.array(list(map(ask, mus))))


def test_a_closed_domain_has_zero_mean_where_it_has_moved_to():
    case = square(FIELD, where=None)
    x = case.V.mesh.geometry.x
    case.L = (ufl.SpatialCoordinate(case.V.mesh)[0] - 0.5) * case.v * ufl.dx
    problem = case.problem(case.space((4, 4)))
    problem.solve()
    x[:, 0] = (x[:, 0] + x[:, 0] ** 2) / 2
    assert case.error(problem.solve()) <= 0.01
    assert abs(case.integral(problem.u * ufl.dx)) < 1e-10 * np.abs(gathered(problem.u)).max()


@serial
@pytest.mark.filterwarnings("ignore:The error cannot be measured")
def test_a_free_body_that_has_been_bent():
    case = elasticity(mesh.create_unit_square(WORLD, 16, 16, QUAD), FIELD)
    pressure = ufl.dot(ufl.FacetNormal(case.V.mesh), case.v) * ufl.ds
    problem, x = case.problem(case.space((3, 3), tol=0.02), pressure), case.V.mesh.geometry.x
    x[:, 1] += 0.3 * x[:, 0] ** 2
    regular = case.a + 1e-6 * ufl.inner(ufl.TrialFunction(case.V), case.v) * ufl.dx
    assert case.error(problem.solve(), case.fine(pressure, regular)) <= 0.02


@pytest.mark.parametrize("origin", [0.0, 5e5])
def test_a_mesh_that_a_text_file_has_rounded(shared_path, origin):
    msh = mesh.create_rectangle(WORLD, [[origin] * 2, [origin + 700] * 2], [24, 24], QUAD)
    case, path = diffusion(msh, FIELD), shared_path / "space.npz"
    case.space((4, 4)).save(path)
    x = msh.geometry.x
    x[:] = rounded = np.char.mod("%.11e", x).astype(float)
    for _ in range(2):
        space = gms.load_space(path, case.a, bcs=case.bcs)
        assert np.array_equal(x, rounded)
        problem = case.problem(space)
        assert case.error(problem.solve()) <= 0.01
        assert problem.report.check == "screen"
        space.save(path)
    x[:, 0] += 0.01 * np.sin(x[:, 1])
    with pytest.raises(ValueError, match="different mesh"):
        gms.load_space(path, case.a, bcs=case.bcs)


def periodic_interval(n):
    ends = np.column_stack([np.arange(n), np.arange(1, n + 1)])
    ring = mesh.create_mesh(
        MPI.COMM_SELF,
        ends % n,
        domain := ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))),
        np.linspace(0, 1, n + 1)[:n, None],
    )
    geometry = cpp.mesh.Geometry_float64(
        mesh.create_unit_interval(MPI.COMM_SELF, n).geometry.index_map(),
        ends[ring.topology.original_cell_index].astype(np.int32),
        ring.geometry.cmaps[0]._cpp_object,
        np.linspace(0, 1, n + 1)[:, None],
        np.arange(n + 1),
    )
    joined = cpp.mesh.Mesh_float64(MPI.COMM_SELF, ring.topology._cpp_object, geometry)
    return mesh.Mesh(joined, ufl.Mesh(domain.ufl_coordinate_element()))


@serial
def test_a_periodic_mesh_is_refused_by_name():
    V = fem.functionspace(periodic_interval(20), ("Lagrange", 1))
    with pytest.raises(ValueError, match="periodic"):
        gms.multiscale_space(ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V).dx(0) * ufl.dx, (4,))


@pytest.mark.filterwarnings("ignore:The matrix of ksp")
@pytest.mark.parametrize("kind", ["preonly", pytest.param("cg", marks=serial)])
def test_the_preconditioner_in_newtons_method(built, kind):
    """The Jacobian is not symmetric."""
    (case, space), w = built, fem.Function(built[0].V)
    F = case.kappa * (1 + w**2) * ufl.inner(ufl.grad(w), ufl.grad(case.v)) * ufl.dx - 50 * case.L
    ends = []
    for options in ({"ksp_type": "preonly", "pc_type": "lu"}, {"ksp_type": kind}):
        w.x.array[:] = 0.0
        problem = petsc.NonlinearProblem(
            F, w, bcs=case.bcs, petsc_options_prefix="newton_", petsc_options=options
        )
        if ends:
            gms.set_preconditioner(problem.solver.getKSP(), space)
        ends.append(problem.solve().copy())
        assert problem.solver.getConvergedReason() > 0
    assert case.error(*ends) <= 1e-6


@pytest.mark.filterwarnings("ignore:Lambda")
@pytest.mark.parametrize(
    ("selection", "reuse"), [({"tol": 0.1}, True), ({"tol": 0.1}, False), ({"modes": 1}, False)]
)
def test_the_preconditioner_when_the_matrix_changes(selection, reuse):
    case = channels(24, 1e4)
    options = {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_reuse_preconditioner": reuse}
    fine = petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="changing_"
    )
    gms.set_preconditioner(fine.solver, case.space((4, 4), **selection))
    for factors in (np.ones((1, 1)), FIELD ** (0.15 if reuse else 1)):
        case.kappa.x.array[:] *= gms.fields.on_mesh(case.V.mesh, factors).x.array
        assert case.error(fine.solve(), case.fine()) <= 1e-4
        assert fine.solver.getConvergedReason() > 0


@pytest.mark.ranks(2)
def test_loops_on_two_ranks_lose_no_communicators(own_patches):
    lost = run_here("tests/scripts/communicators.py", 15).split()
    assert lost == ["0", "0"]


@serial
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("mirror", [1, -1])
def test_pictures_have_the_volume_of_the_mesh(cell, mirror):
    msh = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType[cell])
    msh.geometry.x[:, 2] *= mirror
    one = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    one.x.array[:] = 1
    assert gms.plot.dataset({"one": one}).integrate_data()["one"][0] == pytest.approx(1)
